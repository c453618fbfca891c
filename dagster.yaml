# Dagster's instance settings. pv-pipeline copies this file to warehouse/dagster/ at each start.
telemetry:
  enabled: false
nux:
  enabled: false
concurrency:
  runs:
    max_concurrent_runs: 3
    tag_concurrency_limits:
      # Bulk work leaves a place free, so a backfill cannot hold up the nightly forecast.
      - {key: pv_pipeline/work, value: bulk, limit: 2}
      - {key: dagster/backfill, limit: 2}
retention:
  schedule:
    purge_after_days: 30
  sensor:
    purge_after_days: {skipped: 2, failure: 30, success: 30}
