"""Many portfolios at once, on local cores, an executor or a Dask cluster.

many            `aggregate_many`
resume          `fastfgm batch`, which skips the scenarios that are done
scenario_file   its table of scenarios
results_file    its results
workers         spreading scenarios over cores
work            what is computed for one
"""
