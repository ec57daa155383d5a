"""scikit-learn has no public way to ask what ``set_output`` chose."""

from sklearn import get_config


def output_choices(estimator: object) -> dict[str, str]:
    """Return the arguments that were given to ``set_output``."""
    return dict(getattr(estimator, "_sklearn_output_config", {}))


def output_container(estimator: object) -> str:
    return str(output_choices(estimator).get("transform") or get_config()["transform_output"])
