# Dagster's instance. With this file in a project's folder, `dagster dev` there has the same run
# history and the same limits on runs as `pv-pipeline ui`. A key that you change or add holds for
# both. The limits on runs and a cluster's servers come from settings.yaml.
instance_class:
  module: pv_pipeline.orchestration.execution.instance
  class: ProjectInstance
storage:
  sqlite:
    base_dir: warehouse/dagster
run_coordinator:
  module: pv_pipeline.orchestration.execution.run_queue
  class: RoutingCoordinator
  config:
    dequeue_interval_seconds: 1
run_launcher:
  module: pv_pipeline.orchestration.execution.warm_launcher
  class: WarmLauncher
telemetry:
  enabled: false
nux:
  enabled: false
python_logs:
  python_log_level: INFO
# A run whose process died is tried again. One that failed by itself is not.
run_retries:
  enabled: true
  max_retries: 2
  retry_on_asset_or_op_failure: false
# Steps write to the event log. Capturing their output too would cost four processes a run.
# Dagster's documentation gives this module name, although it has an underscore.
compute_logs:
  module: dagster._core.storage.noop_compute_log_manager
  class: NoOpComputeLogManager
# A webhook that does not answer must not delay the other sensors.
sensors:
  use_threads: true
  num_workers: 2
retention:
  schedule:
    purge_after_days: 30
  sensor:
    purge_after_days: {skipped: 2, failure: 30, success: 30}
