"""Released names and signatures stay. Names, and parameters with defaults, may be added."""

import inspect
import subprocess
import sys
from dataclasses import fields

import pytest

import ntsdr_scale
from ntsdr_scale import analysis
from tests.estimators.cases import every_kind, fitted, samples

REDUCER = """n_components='auto', *, solver='refined', exact=False, n_landmarks='auto', n_landmarks_y='auto',
    landmarks='auto', rank='auto', kernel='rbf', rho='auto', rho_y='auto', eta='auto', epsilon='auto', sign='auto',
    scaling='auto', core_shape='auto', center='auto', whiten='auto', project='auto', response='auto', dtype='auto',
    tuning='auto', sample_shape=None, memory_limit=None, max_iter='auto', tol='auto', storage_options=None,
    verbose=False, random_state=None, decomposition='svd', centering='factors', patch_size='auto', stride='auto',
    grid='auto', depth='auto', symmetry='auto', shrink='auto', channel_axis='auto', bands='auto',
    sampling_rate='auto'"""
BASELINE = """n_components='auto', *, n_landmarks=512, exact=False, rho=1.0, eta='auto', response='auto',
    random_state=None"""
COMPARE = """estimator, X, y=None, n_landmarks=(32, 64, 128, 256), *, groups=None, sample_weight=None, n_seeds=3,
    test_size=0.25, max_samples='auto', verbose=False, random_state=0"""
NAMES = {
    ntsdr_scale: {
        "TuckerNTSDR": REDUCER,
        "CPNTSDR": REDUCER,
        "StretchedNTSDR": REDUCER,
        "NTSDRClassifier": "reducer=None, *, random_state=None",
        "NTSDRRegressor": "reducer=None, *, random_state=None",
        "compare": COMPARE,
        "evaluate": "model, X, y=None, *, groups=None, folds=5, permutations=200, random_state=0",
        "load": "path, storage_options=None",
        "open_store": "location, storage_options=None",
        "write_samples": "store, X, y=None, *, groups=None, ids=None, modes=None, overwrite=False",
        "ingest": """source, store, *, labels=None, label_column=None, id_column=None, group_column=None,
            response='auto', label_from='auto', label_level=None, group_level=None, sheet=None, encoding=None,
            decimal=None, pattern=None, resize=None, gray=False, background='white', max_pixels=80000000, variable=None,
            sample_axis=None, tmin=None, tmax=None, events=None, epoch_length=None, channels=None, drop_channels=None,
            fill_nan=None, id_prefix='', append=False, skip_bad=False, overwrite=False, verbose=False, like=None,
            label_pattern=None, group_pattern=None, split=None, session=None, task=None, max_inflated=None,
            sample_shape=None, bandpass=None, notch=None, resample=None, reference=None, baseline=None, reject=None""",
    },
    analysis: {
        "GSIR": BASELINE + ", rho_y=1.0",
        "KSIR": BASELINE + ", n_slices=10",
        "canonical_correlations": "a, b",
        "compare": COMPARE,
        "distance_correlation": "a, b",
        "simulate": "setting='I', design='A', n_samples=100, shape=(5, 5), *, variant='tables', random_state=None",
    },
}
METHODS = {
    "fit": "X, y=None, *, groups=None, sample_weight=None, checkpoint=None",
    "partial_fit": "X, y=None, classes=None, sample_weight=None",
    "fit_transform": "X, y=None, *, lazy=False, **fit_params",
    "transform": "X, *, lazy=None",
    "explain": "X, *, lazy=None",
    "transform_to": "X, path, *, overwrite=False",
    "transform_blocks": "X",
    "plan": "X, y=None",
    "blank": "",
    "merge": "other",
    "refit": "n_components='auto'",
    "save": "path, *, overwrite=False",
    "mode_vectors": "X",
    "mode_functions": "mode, vectors",
    "get_feature_names_out": "input_features=None",
}
REGRESSOR_METHODS = {"predict": "X, *, lazy=False", "score": "X, y=None, sample_weight=None"}
HEAD_METHODS = {
    "regressor": REGRESSOR_METHODS,
    "classifier": REGRESSOR_METHODS
    | dict.fromkeys(["predict_proba", "predict_log_proba", "decision_function"], "X, *, lazy=False"),
}
ATTRIBUTES = "params_ candidates_ ridge_path_ spectrum_ n_components_ n_iter_ n_samples_seen_ n_features_in_ modes_"
HEAD_ATTRIBUTES = {"regressor": {"reducer_"}, "classifier": {"reducer_", "classes_"}}
PARAMS = """n_components n_landmarks n_landmarks_y landmarks rank kernel rho rho_y eta epsilon sign scaling core_shape
    center whiten project response dtype max_iter tol"""


def breaks(function, released):
    """Return the parameters by which a call that suited the ``released`` signature would now fail or change."""
    old = inspect.signature(eval(f"lambda {' '.join(released.split())}: None")).parameters
    new = inspect.signature(function).parameters
    places = {name: place for place, name in enumerate(new) if new[name].kind <= new[name].POSITIONAL_OR_KEYWORD}
    changed = [
        name
        for place, (name, was) in enumerate(old.items())
        if name not in new
        or (was.default is not was.empty and new[name].default != was.default)
        or (was.kind == was.POSITIONAL_OR_KEYWORD and places.get(name) != place)
    ]
    needed = [name for name, now in new.items() if now.default is now.empty and "*" not in str(now)]
    return changed + [name for name in needed if name not in old]


def test_a_changed_signature_is_noticed_and_an_addition_is_not():
    released = "a, b=1, *, c=2"
    assert breaks(lambda a, b=1, more=0, *, other=0, c=2: None, released) == []
    assert breaks(lambda a, more=0, b=1, *, c=3, needed: None, released) == ["b", "c", "needed"]
    assert breaks(lambda renamed, *, b=1, c=2: None, released) == ["a", "b", "renamed"]


@pytest.mark.parametrize(("module", "name"), [(module, name) for module in NAMES for name in NAMES[module]])
def test_a_released_name_keeps_its_signature(module, name):
    assert name in module.__all__
    assert breaks(getattr(module, name), NAMES[module][name]) == []


@every_kind
def test_an_estimator_keeps_its_methods_and_attributes(kind):
    model = fitted(kind)
    for name, released in (METHODS | HEAD_METHODS.get(kind, {})).items():
        assert breaks(getattr(model, name), released) == [], name
    assert {*ATTRIBUTES.split(), *HEAD_ATTRIBUTES.get(kind, ())} <= set(dir(model))
    assert set(PARAMS.split()) <= set(model.params_)


def test_a_plan_keeps_its_fields():
    names = {field.name for field in fields(fitted("tucker").plan(*samples("tucker")))}
    assert {"n_samples", "sample_shape", "memory", "seconds", "threads", "task_rows"} <= names


def test_importing_the_package_loads_no_heavy_library():
    script = "import sys, ntsdr_scale, ntsdr_scale.analysis; print(*sys.modules)"
    loaded = set(subprocess.check_output([sys.executable, "-c", script], text=True).split())
    assert "ntsdr_scale" in loaded and not loaded & {"sklearn", "dask", "numba", "zarr", "pandas", "matplotlib"}
