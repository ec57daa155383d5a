from hypothesis import HealthCheck, settings

# The same examples in every run, and no limit on their time: the first call compiles the kernels.
settings.register_profile(
    "seeded", derandomize=True, database=None, deadline=None, suppress_health_check=list(HealthCheck)
)
settings.load_profile("seeded")
