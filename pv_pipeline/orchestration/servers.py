"""Whether a cluster's packages and servers are there, said plainly before Dagster finds out."""

from importlib.util import find_spec

from pv_pipeline.errors import PipelineError, ServiceError
from pv_pipeline.sites.settings import POSTGRES_VARIABLE, REDIS_VARIABLE, Cluster

_SECONDS = 5


def _unreachable(server: str, variable: str, cause: str) -> ServiceError:
    return ServiceError(
        f"Cannot use {server}: {cause.rstrip('.')}. Check that it is running, and its address in "
        f"{variable} or under `cluster` in settings.yaml."
    )


def _check_redis(url: str) -> None:
    import redis

    try:
        with redis.from_url(url, socket_connect_timeout=_SECONDS, socket_timeout=_SECONDS) as link:
            link.ping()
    except redis.RedisError as error:
        raise _unreachable("Redis", REDIS_VARIABLE, str(error)) from None
    except ValueError:
        # The parser's own message may quote a password.
        raise _unreachable("Redis", REDIS_VARIABLE, "its address is malformed") from None


def _check_postgres(url: str) -> None:
    from sqlalchemy import NullPool, create_engine
    from sqlalchemy.exc import ArgumentError, DBAPIError

    try:
        engine = create_engine(url, poolclass=NullPool, connect_args={"connect_timeout": _SECONDS})
        engine.connect().close()
    except DBAPIError as error:
        cause = str(error.orig).strip().partition("\n")[0]
        raise _unreachable("Postgres", POSTGRES_VARIABLE, cause) from None
    except (ArgumentError, ValueError):
        raise _unreachable("Postgres", POSTGRES_VARIABLE, "its address is malformed") from None


def check_servers(cluster: Cluster) -> None:
    redis, postgres = cluster.redis(), cluster.postgres()
    if not all(map(find_spec, ("dagster_celery", "dagster_postgres", "redis"))):
        raise PipelineError(
            "settings.yaml has a `cluster` section, but the packages for it are missing. "
            "Install pv-pipeline with its extra: pv-pipeline[cluster]."
        )
    _check_redis(redis)
    _check_postgres(postgres)
