"""Released names and signatures stay. Names, and parameters with defaults, may be added."""

import inspect
import subprocess
import sys
from dataclasses import fields

import pytest

import ntsdr_scale
from ntsdr_scale import analysis, decompositions, exceptions
from tests.estimators.cases import every_kind, fitted, samples

REDUCER = """n_components='auto', *, solver='refined', exact=False, n_landmarks='auto', n_landmarks_y='auto',
    landmarks='auto', rank='auto', kernel='rbf', rho='auto', rho_y='auto', eta='auto', epsilon='auto', sign='auto',
    scaling='auto', core_shape='auto', center='auto', whiten='auto', project='auto', response='auto', dtype='auto',
    tuning='auto', sample_shape=None, memory_limit=None, max_iter='auto', tol='auto', storage_options=None,
    verbose=False, random_state=None, decomposition='svd', centering='factors', patch_size='auto', stride='auto',
    grid='auto', depth='auto', symmetry='auto', shrink='auto', channel_axis='auto', bands='auto',
    sampling_rate='auto', capacity=1, center_groups=False, robust=True, response_transform='auto'"""
BASELINE = """n_components='auto', *, n_landmarks=512, exact=False, rho=1.0, eta='auto', response='auto',
    random_state=None"""
COMPARE = """estimator, X, y=None, n_landmarks=(32, 64, 128, 256), *, groups=None, sample_weight=None, n_seeds=3,
    test_size=0.25, max_samples='auto', verbose=False, random_state=0"""
NAMES = {
    ntsdr_scale: {
        "TuckerNTSDR": REDUCER,
        "CPNTSDR": REDUCER,
        "StretchedNTSDR": REDUCER,
        "NTSDRClassifier": """reducer=None, *, random_state=None, decomposition=None, capacity=None,
            center_groups=None, robust=None, memory_limit=None, verbose=None, storage_options=None,
            class_weight=None""",
        "NTSDRRegressor": """reducer=None, *, random_state=None, decomposition=None, capacity=None,
            center_groups=None, robust=None, memory_limit=None, verbose=None, storage_options=None,
            extrapolate=True""",
        "compare": COMPARE,
        "convergence": """estimator, X, y=None, *, groups=None, capacities=(0.25, 0.5, 1, 2, 4), sample_weight=None,
            covariates=None, random_state=0""",
        "evaluate": """model, X, y=None, *, groups=None, folds=5, permutations=200, random_state=0,
            sample_weight=None, covariates=None, within_groups=False, prevent_leaks=True""",
        "ingest": """source, store, *, like=None, labels=None, label_column=None, id_column=None, group_column=None,
            covariate_columns=None, response='auto', label_from='auto', label_level=None, group_level=None,
            label_pattern=None, group_pattern=None, sheet=None, encoding=None, decimal=None, pattern=None, split=None,
            session=None, task=None, max_inflated=None, resize=None, resize_mode='stretch', spacing=None, gray=False,
            background='white', full_decoding=False, max_pixels=80000000, variable=None, sample_axis=None,
            sample_shape=None, sampling_rate=None, channel_names=None, event_column=None, annotations=None,
            unmarked=None, tmin=None, tmax=None, events=None, epoch_length=None, channels=None, drop_channels=None,
            bandpass=None, notch=None, resample=None, reference=None, baseline=None, reject=None, fill_nan=None,
            id_prefix='', append=False, skip_bad=False, overwrite=False, verbose=False, storage_options=None""",
        "load": "path, storage_options=None",
        "open_store": "location, storage_options=None",
        "score_model": "model, X, y=None, *, groups=None, sample_weight=None",
        "stability": """model, X, y=None, *, groups=None, sample_weight=None, covariates=None, n_splits=10,
            random_state=0""",
        "write_samples": """store, X, y=None, *, groups=None, ids=None, covariates=None, modes=None, overwrite=False,
            storage_options=None""",
    },
    decompositions: {
        "SVD": """*, rank='auto', n_landmarks='auto', landmarks='auto', kernel='auto', rho='auto', sign='auto',
            scaling='auto', core_shape='auto', center='auto', whiten='auto', project='auto'""",
        "Bands": "bands='auto', *, sampling_rate='auto'",
        "Patches": """*, patch_size='auto', stride='auto', grid='auto', depth='auto', n_landmarks='auto',
            shrink='auto', symmetry='auto', channel_axis='auto'""",
        "Windows": "*, patch_size='auto', stride='auto', grid='auto', n_landmarks='auto'",
        "Cubes": """*, patch_size='auto', stride='auto', grid='auto', n_landmarks='auto', shrink='auto',
            symmetry='auto'""",
        "Network": "model, *, size='auto', layers='auto', n_landmarks='auto', grid='auto', device='auto'",
    },
    analysis: {
        "GSIR": BASELINE + ", rho_y=1.0",
        "KSIR": BASELINE + ", n_slices=10",
        "compare": COMPARE,
        "canonical_correlations": "a, b",
        "compare_store": "reducer, store, *, plot=None, overwrite=False, **options",
        "convergence_store": "reducer, store, *, covariates=None, plot=None, overwrite=False, **options",
        "describe_store": "path, storage_options=None",
        "distance_correlation": "a, b",
        "evaluate_store": """reducer, store, *, folds=5, permutations=200, groups=True, within_groups=False,
            prevent_leaks=True, predictions=None, covariates=None, class_weight=None, extrapolate=True,
            overwrite=False""",
        "explore": "model, X, y=None, *, groups=None, max_dots=50000",
        "fit_store": """reducer, store, path, *, score_folds=None, checkpoint=None, covariates=None,
            class_weight=None, extrapolate=True, overwrite=False""",
        "plot_along_predictors": "model, X, y=None, *, which=None, n_samples=7, ax=None",
        "plot_along_recording": "model, X, y=None, *, recording=None, ax=None",
        "plot_calibration": "model, X, y=None, *, ax=None",
        "plot_class_averages": "model, X, y=None, *, channel=None, ax=None",
        "plot_class_scores": "model, X, y=None, *, ax=None",
        "plot_comparison": "table, *, ax=None",
        "plot_convergence": "table, *, ax=None",
        "plot_evidence": "model, X, *, ax=None",
        "plot_group_scores": "model, X, y=None, *, groups=None, ax=None",
        "plot_mistakes": "model, X, y=None, *, n_samples=12, ax=None",
        "plot_mode": "model, X, mode, *, n_functions=6, ax=None",
        "plot_patterns": "model, X, *, score=0, n_patterns=4, ax=None",
        "plot_power_spectra": "model, X, y=None, *, channel=None, ax=None",
        "plot_precision_recall": "model, X, y=None, *, ax=None",
        "plot_predictions": "model, X, y=None, *, target=0, ax=None",
        "plot_predictors": "model, X, y=None, *, which=None, ax=None",
        "plot_residuals": "model, X, y=None, *, target=0, ax=None",
        "plot_roc": "model, X, y=None, *, ax=None",
        "plot_spectrum": "model, *, ax=None",
        "plot_tuning": "model, stage=None, *, ax=None",
        "plot_typical": "model, X, y=None, *, n_samples=6, n_classes=10, ax=None",
        "run_demo": "folder='ntsdr-demo', *, overwrite=False, verbose=False",
        "score_store": "model, X, *, groups=True, storage_options=None, memory_limit=None, verbose=False",
        "simulate": "setting='I', design='A', n_samples=100, shape=(5, 5), *, variant='tables', random_state=None",
        "write_explorer": """model, X, path, *, max_dots=50000, overwrite=False, storage_options=None,
            memory_limit=None, verbose=False""",
        "write_predictions": """model, X, path, *, truth=False, by_group=False, novelty=None, top=None, onsets=False,
            overwrite=False, storage_options=None, memory_limit=None, verbose=False""",
        "write_predictors": """model, X, path, *, overwrite=False, storage_options=None, memory_limit=None,
            verbose=False""",
        "write_report": """model, X, path, *, comparison=False, wrong_labels=None, overwrite=False,
            storage_options=None, memory_limit=None, verbose=False""",
    },
}
# Users catch, subclass or receive these, and do not call them.
CLASSES = {
    analysis: "Evaluation ExplorerPage ScoreReport",
    decompositions: "BaseDecomposition CustomDecomposition",
    exceptions: """NTSDRWarning OutlierWarning DuplicateWarning DataMismatchWarning ReadingWarning FitWarning
        EvaluationWarning""",
}
METHODS = {
    "fit": "X, y=None, *, groups=None, sample_weight=None, checkpoint=None, covariates=None",
    "partial_fit": "X, y=None, classes=None, sample_weight=None, *, groups=None, covariates=None",
    "fit_transform": "X, y=None, *, lazy=False, **fit_params",
    "transform": "X, *, lazy=None, groups=None",
    "explain": "X, *, lazy=None, groups=None",
    "transform_to": "X, path, *, overwrite=False, groups=None",
    "transform_blocks": "X, *, groups=None",
    "map_blocks": "X, function, *, row_bytes, predict=False, novelty=False, columns=()",
    "cross_transform": "X, y=None, *, groups=None, folds=5, sample_weight=None, covariates=None",
    "embed": "X, n_components=2, *, groups=None, lazy=False",
    "embedding": "n_components=2",
    "novelty": "X, *, groups=None, lazy=False",
    "was_fitted_on": "X",
    "with_held_out": "score",
    "training_samples": "X, y=None, groups=None, sample_weight=None, covariates=None",
    "new_samples": "X, y=None, *, groups=None",
    "reducer_params": "",
    "plan": "X, y=None",
    "blank": "",
    "merge": "other",
    "refit": "n_components='auto'",
    "save": "path, *, overwrite=False, storage_options=None",
    "mode_vectors": "X",
    "mode_functions": "mode, vectors",
    "get_feature_names_out": "input_features=None",
}
REGRESSOR_METHODS = {
    "predict": "X, *, lazy=False, groups=None",
    "score": "X, y=None, sample_weight=None, *, groups=None",
    "predict_blocks": "X, *, groups=None, novelty=False",
    "predict_groups": "X, groups=None",
    "explain_scores": "X, *, lazy=None, groups=None",
    "given_reducer": "",
}
HEAD_METHODS = {
    "regressor": REGRESSOR_METHODS,
    "classifier": REGRESSOR_METHODS
    | dict.fromkeys(["predict_proba", "predict_log_proba", "decision_function"], "X, *, lazy=False, groups=None"),
}
ATTRIBUTES = """params_ candidates_ ridge_path_ spectrum_ n_components_ n_iter_ n_samples_seen_ n_features_in_ modes_
    dimensions_ evidence_shares_ n_outliers_ n_effective_ centers_groups_ covariate_names_ sample_shape_ response_shape_
    sample_spec_ feature_map_ reading_ held_out_ knows_training_data_ can_score_novelty_ form"""
HEAD_ATTRIBUTES = {"regressor": {"reducer_", "extrapolated_targets_"}, "classifier": {"reducer_", "classes_"}}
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


@pytest.mark.parametrize("module", [ntsdr_scale, analysis, decompositions, exceptions], ids=lambda each: each.__name__)
def test_every_public_name_is_held_here(module):
    held = {*NAMES.get(module, ()), *CLASSES.get(module, "").split()}
    assert held <= set(module.__all__) <= held | set(NAMES[ntsdr_scale])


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
