# The code that `dagster dev` loads.
load_from:
  - python_module:
      module_name: pv_pipeline.orchestration.definitions
      location_name: pv_pipeline
