from pv_pipeline.cli.main import main

main()
