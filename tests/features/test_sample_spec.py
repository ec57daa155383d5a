import numpy as np
import pytest

from ntsdr_scale.sample_spec import SampleSpec


def named(*names):
    return [{"name": name} for name in names]


@pytest.mark.parametrize(
    ("shape", "axes", "kind", "places"),
    [
        ((28, 28), None, "image", (0, 1)),
        ((32, 32, 3), None, "image", (0, 1)),
        ((3, 32, 32), None, "image", (1, 2)),
        ((12, 32, 32), named("channel", "y", "x"), "image", (1, 2)),
        ((8, 256), None, "series", (1,)),
        ((100, 1), None, "series", (0,)),
        ((64, 3), named("Times", "channel"), "series", (0,)),
        ((64, 64), [{"name": "sensor"}, {"name": "t", "unit": "ms"}], "series", (1,)),
        ((28, 28, 28), None, "volume", (0, 1, 2)),
        ((9, 32, 32), named("time", "row", "column"), "volume", (0, 1, 2)),
        ((5, 5, 5, 5, 5), None, "tensor", (0, 1, 2)),
    ],
)
def test_the_kind_follows_the_names_and_then_the_shape(shape, axes, kind, places):
    spec = SampleSpec.infer(shape, axes)
    assert (spec.kind, spec.place_axes) == (kind, places)


def test_names_rule_out_kinds_and_a_bare_shape_does_not():
    def kinds(shape, axes=None):
        return {kind for kind in ("image", "series", "volume") if SampleSpec.infer(shape, axes).may_be(kind)}

    assert kinds((16, 40)) == {"image", "series"} and kinds((9, 9, 9)) == {"image", "volume"}
    assert kinds((16, 40), named("channel", "time")) == {"series"}
    assert kinds((16, 40), named("row", "column")) == kinds((9, 9, 9), named("y", "x", "Channels")) == {"image"}


def test_what_the_user_says_comes_first():
    times = [{"name": "channel"}, {"name": "time", "values": list(range(0, 400, 4)), "unit": "ms"}]
    assert SampleSpec.infer((2, 100), times).sampling_rate == 250
    assert SampleSpec.infer((2, 100), times, sampling_rate=128).sampling_rate == 128
    assert SampleSpec.infer((9, 9, 3), channel_axis="first").place_axes == (1, 2)
    assert SampleSpec.infer((20, 100), dtype=np.uint8).kind == "image"


def test_uneven_times_give_no_rate_and_spacing_needs_every_axis():
    assert SampleSpec.infer((2, 4), [{}, {"name": "time", "values": [0, 1, 2, 9]}]).sampling_rate is None
    axes = [{"name": name, "spacing": step} for name, step in zip("xyz", (1, 1, 2.5), strict=True)]
    assert SampleSpec.infer((9, 9, 9), axes).spacing == (1, 1, 2.5)
    assert SampleSpec.infer((9, 9, 9), [*axes[:2], {"name": "z"}]).spacing is None
