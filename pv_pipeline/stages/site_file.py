"""The `site_file` asset: check a site file and record it in the `sites` table."""

import pandas as pd

from pv_pipeline.core.errors import SiteError
from pv_pipeline.sites.fields import nearest
from pv_pipeline.sites.site import Site
from pv_pipeline.stages.cache import Context, StepResult, digest
from pv_pipeline.stages.ingestion.source_steps import Accepted, config
from pv_pipeline.storage.tables import write_part


def accept_site(context: Context, site: Site, previous: StepResult) -> StepResult[Accepted]:
    """Check that the site's neighbours exist, and record this version of its file as accepted."""
    files = context.project.site_files() if site.neighbours else {}
    for name in site.neighbours or ():
        if name not in files:
            raise SiteError(
                f"{files[site.id]}: neighbours: no site '{name}'. {nearest(name, files)}"
            )
    row = site.model_dump(include={"latitude", "longitude", "timezone", "grid"}) | {
        "name": site.title,
        "capacity_kw": site.pv.capacity_kw if site.pv else None,
    }
    write_part(context.project, "sites", site.id, pd.DataFrame([row]))
    summary = {"sources": len(site.sources), "products": ", ".join(site.forecasts)}
    return StepResult(digest(config(site, without=())), summary, Accepted(site.chosen()))
