"""The pipeline's steps: read the warehouse, call the domain, write the warehouse."""
