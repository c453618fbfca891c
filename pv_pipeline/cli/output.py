"""Printed tables, for the commands."""

from pv_pipeline.api.printing import print_table as print_table
