"""``Network`` is a full citizen. The networks are tiny and random and the images synthetic, but for the last test."""

import os
import pickle
import shutil
import subprocess
import sys
import threading
from http.server import BaseHTTPRequestHandler, HTTPServer

import dask.array as da
import numpy as np
import pytest
from sklearn.datasets import load_sample_images

from ntsdr_scale import NTSDRClassifier, NTSDRRegressor, StretchedNTSDR, evaluate, load, write_samples
from ntsdr_scale.analysis import write_report
from ntsdr_scale.cli import run
from ntsdr_scale.decompositions import Network, Patches
from ntsdr_scale.engine.checkpoint import Checkpoint
from ntsdr_scale.evaluation import held_out
from ntsdr_scale.features import streaming
from ntsdr_scale.features.network import backbone, builder
from ntsdr_scale.features.network.weights import Weights
from ntsdr_scale.tuning import pilot, search
from ntsdr_scale.tuning.memory import TooLargeError
from tests.estimators.cases import REDUCERS, assert_same
from tests.features.networks import CONFIGS, MEAN, STD, counting_images, images, save_network

torch = pytest.importorskip("torch")
transformers = pytest.importorskip("transformers")

X, Y = images()
NEW, TRUTH = images(30, seed=1)
TOLERANCE = 1e-3  # the network runs in float32


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    return save_network(tmp_path_factory.mktemp("tiny"))


def classifier(folder, form="stretched", n_components="auto", joined=False, **settings):
    network = Network(folder, n_landmarks=16, **settings)
    decomposition = [network, Patches(n_landmarks=8, grid=2)] if joined else network
    return NTSDRClassifier(REDUCERS[form](n_components, decomposition=decomposition, random_state=0))


@pytest.fixture(scope="module")
def model(folder):
    return classifier(folder).fit(X, Y)


@pytest.fixture(scope="module")
def joined(folder):
    return classifier(folder, joined=True).fit(X, Y)


def test_the_core_is_the_formula_on_the_librarys_own_hidden_states(folder, model):
    network = transformers.AutoModel.from_pretrained(folder).eval()
    pixels = torch.from_numpy(((NEW / 255 - MEAN) / STD).astype(np.float32)).permute(0, 3, 1, 2)
    with torch.no_grad():
        states = [network.layernorm(each).numpy() for each in network(pixels, output_hidden_states=True).hidden_states]
    expected = []
    for block in model.feature_map_.blocks:
        tokens = states[block.terms.layer][:, :1] if block.terms.kind == "class" else states[block.terms.layer][:, 1:]
        if kernel := block.terms.kernel:
            whitened = (tokens - kernel.mean) @ kernel.whitener
            tokens = np.exp(4 * (whitened / np.linalg.norm(whitened, axis=2, keepdims=True) @ kernel.landmarks.T - 1))
        expected.append((tokens.mean(axis=1) - block.mean) @ block.axes)
    assert_same(model.feature_map_.terms(NEW).values, np.hstack(expected), TOLERANCE)
    assert model.feature_map_.terms(X).values.var(axis=0).sum() == pytest.approx(1, rel=TOLERANCE)


@pytest.mark.parametrize("kind", CONFIGS)
def test_each_family_classifies_at_another_size_and_its_evidence_is_exact(kind, tmp_path):
    (X, y), (new, truth) = images(60, shape=(20, 28)), images(15, 1, (20, 28))
    model = classifier(save_network(tmp_path, kind), size=24, grid=2).fit(X, y)
    evidence, predictors = model.explain(new), model.transform(new)
    assert model.score(new, truth) > 0.9 and evidence.shape == (15, 2, 20, 28)
    assert_same(evidence.sum(axis=(2, 3)) - evidence[0].sum(axis=(1, 2)), predictors - predictors[0], TOLERANCE)


def test_the_evidence_lies_on_the_square(model, joined):
    for each in (model, joined):
        evidence, marked = each.explain_scores(NEW)[np.arange(len(NEW)), TRUTH], NEW.max(axis=3) == 250
        assert evidence[marked].mean() > 2 * abs(evidence[~marked].mean())


@pytest.mark.parametrize(("form", "sizes", "count"), [("tucker", (4, 2), 8), ("cp", 3, 3)])
@pytest.mark.parametrize("is_joined", [False, True])
def test_the_factored_forms_classify_and_their_functions_rebuild_the_predictors(folder, form, sizes, count, is_joined):
    model = classifier(folder, form, sizes, is_joined).fit(X, Y)
    predictors, (vectors, weights) = model.transform(NEW[:9]), model.mode_vectors(NEW[:9])
    assert model.score(NEW, TRUTH) > 0.9 and predictors.shape == (9, count) and predictors.std(axis=0).min() > 0.1
    first, second = (model.mode_functions(mode, each) for mode, each in enumerate(vectors))
    rebuilt = np.einsum("ni,nik,nil->nkl", weights, first, second)
    rebuilt = rebuilt.reshape(9, -1) if form == "tucker" else np.einsum("nkk->nk", rebuilt)
    assert all(np.corrcoef(pair)[0, 1] > 1 - TOLERANCE for pair in zip(rebuilt.T, predictors.T, strict=True))
    assert model.refit((2, 1) if form == "tucker" else 2).transform(NEW).shape == (30, 2)


def test_it_regresses(folder):
    assert NTSDRRegressor(decomposition=Network(folder)).fit(X, 1.0 * Y).score(NEW, 1.0 * TRUTH) > 0.9


@pytest.mark.parametrize(
    "convert",
    [
        lambda X: X.astype(np.uint16) * 257,
        lambda X: X / 255,
        lambda X: X.astype(np.float32),
        lambda X: np.moveaxis(X, 3, 1),
        lambda X: np.concatenate([X, np.full_like(X[..., :1], 255)], axis=3),
    ],
    ids=["16 bits", "0 to 1", "floats", "channels first", "alpha"],
)
def test_the_way_in_which_an_image_is_stored_does_not_matter(folder, model, convert):
    assert_same(classifier(folder).fit(convert(X), Y).transform(convert(NEW)), model.transform(NEW), 10 * TOLERANCE)


def test_a_gray_image_is_three_equal_channels(folder):
    gray, color = X[..., 0], np.repeat(X[..., :1], 3, axis=3)
    expected = classifier(folder).fit(color, Y).feature_map_.terms(color).values
    assert_same(classifier(folder).fit(gray, Y).feature_map_.terms(gray).values, expected, TOLERANCE)


@pytest.mark.parametrize(
    ("values", "expected"),
    [
        ((0, 4000), (0, 4095)),
        ((5, 900), (0, 1023)),
        ((-1000, 400), (-1000, 400)),
        ((0, 1e-6), (0, 1e-6)),
        ((0, 0), (0, 1)),
    ],
)
def test_other_scales_are_mapped_to_black_and_white(values, expected):
    assert builder.find_value_range(np.resize(values, (4, 8, 8))) == expected


def test_blank_images_fit(folder):
    assert np.isfinite(classifier(folder).fit(np.zeros_like(X), Y).predict_proba(np.zeros_like(NEW))).all()


def test_it_comes_back_from_a_store_a_pickle_its_parameters_and_a_merge(model, joined, tmp_path):
    for each in (model, joined):
        each.save(tmp_path / "model", overwrite=True)
        again = StretchedNTSDR(**each.params_, random_state=0).fit(da.from_array(X, chunks=7), Y)
        halves = [each.blank().partial_fit(X[rows], Y[rows]) for rows in (slice(31), slice(31, None))]
        merged = halves[0].merge(pickle.loads(pickle.dumps(halves[1])))
        for other in (load(tmp_path / "model"), again, merged):
            assert_same(other.transform(NEW), each.transform(NEW), 10 * TOLERANCE)
        assert load(tmp_path / "model").params_ == each.params_


def test_other_weights_are_an_error_and_moved_ones_are_found(folder, tmp_path, monkeypatch):
    own = shutil.copytree(folder, tmp_path / "net")
    model = classifier(own).fit(X, Y)
    expected = model.transform(NEW)
    monkeypatch.setattr(backbone, "_loaded", {})
    (tmp_path / "moved").mkdir()
    own.rename(tmp_path / "moved/net")
    with pytest.raises(FileNotFoundError, match="NTSDR_NETWORKS"):
        model.transform(NEW)
    save_network(own, seed=1)
    with pytest.raises(ValueError, match="other weights than this model was fitted with"):
        model.transform(NEW)
    monkeypatch.setenv("NTSDR_NETWORKS", str(tmp_path / "moved"))
    assert_same(model.transform(NEW), expected)


def test_a_killed_fit_goes_on_from_its_checkpoint_but_not_with_other_weights(folder, joined, tmp_path, monkeypatch):
    save = Checkpoint.save

    def save_and_stop(checkpoint):
        save(checkpoint)
        if checkpoint.state.model is not None:
            raise InterruptedError

    with monkeypatch.context() as patch, pytest.raises(InterruptedError):
        patch.setattr(Checkpoint, "save", save_and_stop)
        classifier(folder, joined=True).fit(X, Y, checkpoint=tmp_path / "state")
    with pytest.raises(ValueError, match="other settings .network__model"):
        classifier(save_network(tmp_path / "other", seed=1), joined=True).fit(X, Y, checkpoint=tmp_path / "state")
    resumed = classifier(folder, joined=True).fit(X, Y, checkpoint=tmp_path / "state")
    assert_same(resumed.transform(NEW), joined.transform(NEW), 10 * TOLERANCE)


def test_it_is_planned_with_no_image_run_and_refused_where_it_cannot_fit(folder):
    with counting_images() as counts:
        plan = classifier(folder).plan(X, Y)
    assert not counts and 5 * 10**8 < plan.memory < 10**9
    with pytest.raises(TooLargeError, match="memory_limit"):
        classifier(folder).set_params(memory_limit="400MB").fit(X, Y)


def test_the_report_gives_each_parts_share_of_the_evidence(joined, tmp_path):
    assert list(joined.evidence_shares_) == ["network", "patches"]
    write_report(joined, write_samples(tmp_path / "test", NEW, TRUTH), tmp_path / "report.html")
    page = " ".join((tmp_path / "report.html").read_text().split())
    assert "what a pretrained network sees" in page and f"{joined.evidence_shares_['network']:.0%}" in page


@pytest.mark.parametrize("streamed", [False, True])
def test_no_image_goes_through_the_network_twice_in_a_fit_or_an_evaluation(folder, streamed, monkeypatch):
    if streamed:  # as for a large collection: the pilot is read on demand, and the map is learned from a part of it
        monkeypatch.setattr(streaming, "MAX_HELD_VALUES", 20 * X[0].size)
        monkeypatch.setattr(builder, "MAX_FITTED_IMAGES", 40)
    model = classifier(folder, joined=True)
    for job in (lambda: model.fit(X, Y), lambda: evaluate(model, X, Y, folds=3, permutations=19)):
        with counting_images() as counts:
            job()
        assert sum(counts) == len(X)
    with counting_images() as counts:  # nothing is kept afterwards
        assert model.score(X, Y) > 0.9
    assert sum(counts) == len(X)


def test_no_image_goes_through_the_network_twice_in_the_command_with_its_held_out_score(folder, tmp_path):
    store = write_samples(tmp_path / "samples", X, Y)
    with counting_images() as counts:
        run(["fit", str(store), str(tmp_path / "model"), "--network", str(folder), "--network-size", "12"])
    fitted = load(tmp_path / "model")
    assert sum(counts) == len(X) and fitted.held_out_["scores"] and fitted.params_["decomposition"].size == 12


@pytest.fixture
def many(monkeypatch):
    """More images than the pilot takes, with a fifth of the labels wrong, so that there is a loss to compare."""
    for limit in ("PILOT_ROWS", "MAX_PILOT_ROWS"):
        monkeypatch.setattr(pilot, limit, 400)
    X, y = images(500)
    return X, np.where(np.random.default_rng(0).random(len(y)) < 0.2, (y + 1) % 3, y)


def test_layers_that_add_nothing_are_run_on_the_pilot_alone(folder, many):
    with counting_images("Dinov2Layer") as counts:
        model = classifier(folder).fit(*many)
    assert model.params_["decomposition"].layers == (1,) and sum(counts) == 500 + 400
    assert model.candidates_.reason.iloc[-1] == "quicker, and as good" and model.score(NEW, TRUTH) > 0.9
    named = StretchedNTSDR(**model.params_, random_state=0).fit(*many)
    assert_same(named.transform(NEW), model.transform(NEW), 10 * TOLERANCE)
    assert classifier(folder, layers=2).fit(*many).params_["decomposition"].layers == (1, 2)


def test_a_layer_that_holds_the_signal_is_kept(tmp_path, many):
    """Attention is switched off in the first layer, so that only the second brings two places together."""
    network = transformers.AutoModel.from_pretrained(save_network(tmp_path))
    with torch.no_grad():
        network.encoder.layer[0].layer_scale1.lambda1.zero_()
        for weights in network.encoder.layer[1].parameters():
            weights *= 20 if weights.ndim == 2 else 1
    network.save_pretrained(tmp_path)
    X = many[0]
    pixels = torch.from_numpy(((X / 255 - MEAN) / STD).astype(np.float32)).permute(0, 3, 1, 2)
    y = network.eval()(pixels).last_hidden_state[:, 0, 0].detach().numpy()
    model = StretchedNTSDR(1, decomposition=Network(tmp_path, n_landmarks=16), random_state=0).fit(X, y)
    assert model.params_["decomposition"].layers == (1, 2)
    assert model.candidates_.reason.iloc[-1] == "quicker, but not shown to be as good"


def test_no_image_goes_through_twice_where_the_folds_take_fewer_layers_than_the_permutations(folder, many):
    with counting_images() as counts:
        result = evaluate(classifier(folder), *many, folds=5, permutations=9)
    assert "(1,)" in result.fold_params.to_csv() and sum(counts) == 500


def test_the_command_runs_all_layers_only_on_the_pilot_and_the_scored_part(folder, many, tmp_path, monkeypatch):
    monkeypatch.setattr(held_out, "MAX_SCORED_ROWS", 150)
    store = write_samples(tmp_path / "samples", *many)
    with counting_images() as images_run, counting_images("Dinov2Layer") as layers_run:
        run(["fit", str(store), str(tmp_path / "model"), "--network", str(folder), "--n-landmarks", "16"])
    assert sum(images_run) == 500 and 400 < sum(layers_run) - 500 < 450


@pytest.mark.parametrize("textured", [False, True])
def test_the_patches_are_searched_only_where_they_add_to_a_slow_network(folder, textured, monkeypatch):
    """The network sees the images at half their size, in which a checkerboard is gray."""
    monkeypatch.setattr(search, "SLOW_SAMPLE_WORK", 0)
    parts = [Network(folder, size=8, n_landmarks=16), Patches(n_landmarks=8, grid=4)]
    X = np.random.default_rng(0).integers(30, 220, (150, 16, 16, 3))
    y = np.arange(len(X)) % 2
    if textured:
        X += 30 * y[:, None, None, None] * (-1) ** np.indices((16, 16, 1)).sum(axis=0)
    else:
        features = (
            StretchedNTSDR(decomposition=parts[0], tuning=None, random_state=0).fit(X, y).feature_map_.terms(X).values
        )
        y = features[:, 0] > np.median(features[:, 0])
    model = NTSDRClassifier(decomposition=parts, random_state=0)
    assert (model.fit(X, y).candidates_.patches__symmetry.nunique() > 1) == textured


def test_only_the_layers_that_are_used_are_run_and_threads_are_left_as_they_were(folder):
    ran, before = [], torch.get_num_threads()
    torch.set_num_threads(3)

    def note(module, inputs):
        if type(module).__name__ == "Dinov2Layer":
            ran.append((id(module), torch.get_num_threads()))

    try:
        with torch.nn.modules.module.register_module_forward_pre_hook(note):
            classifier(folder, layers=1).fit(X, Y).predict(NEW)
        assert len(set(ran)) == 1 and ran[0][1] == 1 and torch.get_num_threads() == 3
    finally:
        torch.set_num_threads(before)


def test_a_cluster_runs_each_image_once_and_keeps_nothing(folder, model, tmp_path, monkeypatch):
    from distributed import Client, LocalCluster

    from ntsdr_scale._runtime import cache

    def start_counting(dask_worker):
        import torch

        counts = dask_worker.counts = []
        torch.nn.modules.module.register_module_forward_pre_hook(
            lambda module, inputs: counts.append(len(inputs[0])) if isinstance(module, torch.nn.Conv2d) else None
        )

    def state(dask_worker):
        from ntsdr_scale._runtime.cache import on_this_worker
        from ntsdr_scale.features.network.backbone import _loaded

        return sum(dask_worker.counts), len(_loaded), len(on_this_worker)

    many, labels = images(300)
    for limit in ("PILOT_ROWS", "MAX_PILOT_ROWS"):
        monkeypatch.setattr(pilot, limit, 100)  # the workers get the other 200
    store = write_samples(tmp_path / "samples", many, labels)
    options = {"n_workers": 1, "threads_per_worker": 2, "host": "127.0.0.1", "dashboard_address": None}
    with LocalCluster(**options) as cluster, Client(cluster) as client, counting_images() as counts:
        client.run(start_counting)
        result = evaluate(classifier(folder), store, folds=2, permutations=9)
        counted, loaded, kept = zip(*client.run(state).values(), strict=True)
        assert sum(counts) + sum(counted) == len(many) and sum(counted) > 0 and max(loaded) == 1 and not any(kept)
        assert_same(model.transform(store).compute()[:30], model.transform(many[:30]), TOLERANCE)
    assert result.scores.loc["accuracy", "value"] > 0.9 and not cache.on_this_worker


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"layers": 3}, "Give numbers from 1 to 2"),
        ({"layers": []}, "Give numbers from 1 to 2"),
        ({"size": 2}, "smaller than one token"),
        ({"grid": 5}, "finer than the network's 4 x 4 tokens"),
        ({"device": "abacus"}, "device='abacus' is not known"),
        ({"model": "./no/such/folder"}, "is not a folder"),
        ({"model": None}, "needs a model"),
    ],
)
def test_a_wrong_parameter_is_one_clear_line(folder, settings, message):
    with pytest.raises(ValueError, match=message) as caught:
        StretchedNTSDR(decomposition=Network(folder).set_params(**settings)).fit(X, Y)
    assert "\n" not in str(caught.value)


@pytest.mark.parametrize("shape", [(16, 16, 2), (12, 12, 12), (2, 8, 8, 3), (768,)])
def test_samples_that_are_no_images_are_refused(folder, shape):
    with pytest.raises(ValueError, match="Network takes"):
        classifier(folder).fit(np.resize(X, (len(X), *shape)), Y)


@pytest.mark.parametrize(
    ("name", "content", "message"),
    [
        ("model.safetensors", None, "has no model.safetensors"),
        ("model.safetensors", "cut short", "is damaged"),
        ("config.json", "{", "no readable config.json"),
        ("config.json", '{"model_type": "bert", "hidden_size": 8}', "neither a vision transformer"),
    ],
)
def test_a_folder_that_holds_no_usable_network_is_one_clear_line(folder, tmp_path, name, content, message):
    own = shutil.copytree(folder, tmp_path / "net")
    (own / name).unlink() if content is None else (own / name).write_text(content)
    with pytest.raises(ValueError, match=message) as caught:
        classifier(own).fit(X, Y)
    assert "\n" not in str(caught.value)


def test_no_code_of_the_networks_own_is_run(tmp_path):
    own = save_network(tmp_path / "net", seed=2)
    (own / "extra.py").write_text(f"open({str(tmp_path / 'ran')!r}, 'w')")
    config = (own / "config.json").read_text().replace('"dinov2"', '"own"')
    (own / "config.json").write_text(
        config.replace("{", '{"auto_map": {"AutoConfig": "extra.A", "AutoModel": "extra.B"},', 1)
    )
    with pytest.raises(ValueError, match="without code of its own"):
        classifier(own).fit(X, Y)
    assert not (tmp_path / "ran").exists()


def test_a_missing_extra_is_one_clear_line(folder, monkeypatch):
    monkeypatch.setitem(sys.modules, "torch", None)
    with pytest.raises(ImportError, match="comes with the 'network' extra"):
        classifier(folder).fit(X, Y)


def test_a_wrong_name_and_no_connection_are_one_clear_line_and_the_package_imports_no_torch(tmp_path):
    class NotFound(BaseHTTPRequestHandler):
        def do_GET(self):
            self.send_response(404)
            self.send_header("X-Error-Code", "RepoNotFound")
            self.end_headers()

        def log_message(self, *_):
            pass

    code = """
import sys, huggingface_hub.constants
import ntsdr_scale.features.table
from ntsdr_scale.features.network.weights import Weights
for offline in (False, True):
    huggingface_hub.constants.HF_HUB_OFFLINE = offline
    try:
        Weights.find("some/name")
    except (ValueError, ConnectionError) as error:
        print(error)
assert "torch" not in sys.modules
"""
    with HTTPServer(("127.0.0.1", 0), NotFound) as server:
        threading.Thread(target=server.serve_forever, daemon=True).start()
        own = {
            "HF_ENDPOINT": f"http://127.0.0.1:{server.server_port}",
            "HF_HOME": str(tmp_path),
            "no_proxy": "127.0.0.1",
        }
        done = subprocess.run([sys.executable, "-c", code], env=os.environ | own, capture_output=True, text=True)
        server.shutdown()
    assert done.returncode == 0, done.stderr
    wrong, offline = done.stdout.splitlines()
    assert "Check its name" in wrong and "cannot be reached" in offline


def test_the_real_dinov2_tells_two_photographs_apart_from_gray_crops():
    """Each crop is standardized, so that neither color nor brightness gives it away."""
    try:
        weights = Weights.find("facebook/dinov2-small")
    except (ValueError, ConnectionError):
        if os.environ.get("CI"):
            raise
        pytest.skip("facebook/dinov2-small cannot be downloaded")
    random, y = np.random.default_rng(0), np.arange(40) % 2
    photographs = [each.mean(axis=2) for each in load_sample_images().images]
    corners = random.integers((100, 150), (200, 300), (40, 2))
    crops = np.array(
        [
            photographs[k][row : row + 168 : 3, column : column + 168 : 3]
            for k, (row, column) in zip(y, corners, strict=True)
        ]
    )
    crops = (crops - crops.mean(axis=(1, 2), keepdims=True)) / crops.std(axis=(1, 2), keepdims=True)
    model = NTSDRClassifier(decomposition=Network("facebook/dinov2-small", size=56), capacity=0.25).fit(
        crops[:20], y[:20]
    )
    assert model.score(crops[20:], y[20:]) > 0.9
    assert model.feature_map_.weights == weights and len(weights.revision) == 40
    assert model.params_["decomposition"].layers == (3, 6, 9, 12)
