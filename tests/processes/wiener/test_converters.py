"""Each converter against numbers from its own tool, or from its documentation."""

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose

import jaxfpt as fpt
from tests import published

TIME, CHOICE = [0.42, 0.6, 1.3], [1, 0, 1]


@pytest.mark.slow
def test_hddm_matches_hddm_wfpt():
    # wfpt.pdf_array of hddm-wfpt 0.1.7, with its tolerances at 1e-10 and below.
    model = fpt.from_hddm(v=0.7, a=1.6, z=0.4, t=0.35, sv=0.9, sz=0.3, st=0.2)
    assert_allclose(model.pdf(TIME, CHOICE), [0.2868497715, 0.5991032480, 0.2156202876], rtol=1e-6)


def test_hssm_matches_the_call_that_its_full_ddm_makes():
    # HSSM's logp_full_ddm is wfpt.wiener_logp_array with a doubled, at tolerance 1e-8.
    model = fpt.from_hssm(v=0.7, a=0.8, z=0.4, t=0.35, sv=0.9, sz=0.3, st=0.2)
    assert_allclose(model.pdf(TIME, CHOICE), [0.2868497717, 0.5991032480, 0.2156202876], rtol=1e-6)


@pytest.mark.parametrize(
    ("convert", "order"),
    [
        pytest.param(fpt.from_hssm, "v a z t sz sv st", id="HSSM's full_ddm"),
        pytest.param(fpt.from_hssm, "v a z t sv", id="HSSM's ddm_sdv"),
        pytest.param(fpt.from_hddm, "v a z t sz sv st", id="HDDM's model_config"),
        pytest.param(fpt.from_hddm, "v sv a z sz t st", id="HDDM's wfpt"),
        pytest.param(fpt.from_rtdists, "a v t0 z d sz sv st0", id="rtdists"),
    ],
)
def test_variabilities_in_a_tools_order_are_refused_unless_they_are_named(convert, order):
    values = {"v": 0.7, "a": 1.0, "z": 0.4, "t": 0.35, "t0": 0.3, "sv": 0.1, "sz": 0.3}
    named = {name: values.get(name, 0.2) for name in order.split()}
    with pytest.raises(TypeError, match="positional arguments"):
        convert(*named.values())
    model = convert(**named)
    assert_allclose([model.sv, model.sw], [named["sv"], named.get("sz", 0)])


def test_pyddm_matches_its_solution():
    # gddm(...).solve() of PyDDM 0.9 with no lapses, dx=0.0005 and dt=0.001.
    model = fpt.from_pyddm(drift=0.8, noise=1.2, bound=0.9, nondecision=0.25, starting_position=0.3)
    assert_allclose(
        model.pdf([0.5, 1.0], [[1], [0]]), [[1.29602, 0.29223], [0.22868, 0.10473]], rtol=1e-3
    )
    assert_allclose(model.probability(1), 0.84133, rtol=1e-4)


@pytest.mark.slow
def test_rtdists_follows_its_manual():
    # There z and sz are absolute, t0 is the lower end of its range, and s scales a, v and sv.
    model = fpt.from_rtdists(a=0.75, v=0.5, t0=0.3, z=0.3375, sz=0.15, sv=0.5, st0=0.15, s=0.5)
    time, upper, *_ = np.transpose(published.WIENR)
    assert_allclose(model.pdf(time, 1), upper, atol=1e-7)


def test_ratcliff_matches_the_example_of_ez_diffusion():
    # Wagenmakers, van der Maas and Grasman's example, as the R package EZ2 gives it.
    model = fpt.from_ratcliff(v=0.1, a=0.14, ter=0.3)
    assert_allclose(
        [model.probability(1), model.mean(), model.variance()],
        [0.8022, 0.7231, 0.112035],
        atol=1e-4,
    )
    varied = fpt.from_ratcliff(0.1, 0.15, 0.0675, 0.375, eta=0.1, sz=0.03, st=0.15)
    assert_allclose(jax.tree.leaves(varied), [1, 1.5, 0.45, 0.3, 1, 0.2, 0.15, 1])


def test_variabilities_that_are_not_given_stay_out_of_the_model():
    for model in (fpt.from_hssm(1, 1), fpt.from_ratcliff(0.1, 0.1), fpt.from_pyddm()):
        assert jax.tree.structure(model) == jax.tree.structure(fpt.DDM(1, 1))
