"""Meshes, weights and subclasses of the user's own are honoured."""

import nbodykit.lab
import numpy as np
import pmesh
import pytest
from small_survey import BOX, DATA, RANDOMS, power, quadrupole, spoiled
from surveys import WORLD, assert_close, catalog, trusted

from beyondyamamoto import AccuracyWarning, PairwiseFFTPower, lab, replace_data

pytestmark = pytest.mark.filterwarnings("ignore::beyondyamamoto.ConvergenceWarning")
ROOMY = {**BOX, "Nmesh": [16, 15, 18], "BoxSize": 400}
classes = pytest.mark.parametrize("cls", [lab.FKPCatalog, nbodykit.lab.FKPCatalog])


def with_nbar(columns):
    return catalog(**{**columns, "NZ": 1e-3 * 240 / np.linalg.norm(columns["Position"], axis=1)})


def measure(mesh, **options):
    return PairwiseFFTPower(mesh, [0, 2], kmin=0.02, kmax=0.11, dk=0.02, **options)


@classes
@pytest.mark.parametrize("P0", [None, 3000])
def test_replace_data_keeps_the_fkp_weights(cls, P0):
    mesh = cls(with_nbar(DATA), with_nbar(RANDOMS), P0=P0).to_mesh(**BOX)
    once = replace_data(mesh, with_nbar(DATA))
    for other in (once, replace_data(once, with_nbar(DATA))):
        assert_close(quadrupole(measure(other)), quadrupole(measure(mesh)), 1e-12)


def test_replace_data_asks_for_weights_that_it_cannot_make():
    def weighted(columns):
        return catalog(**columns, FKPWeight=240 / np.linalg.norm(columns["Position"], axis=1))

    mesh = lab.FKPCatalog(weighted(DATA), weighted(RANDOMS)).to_mesh(**BOX)
    again = measure(replace_data(mesh, weighted(DATA)))
    assert_close(quadrupole(again), quadrupole(measure(mesh)), 1e-12)
    with pytest.raises(ValueError, match="not of the form .* own weights as 'FKPWeight'"):
        replace_data(mesh, catalog(**DATA))


@pytest.mark.parametrize(
    "options", [{}, {"Nmesh": 16, "dtype": "f8", "resampler": "tsc", "interlaced": True}]
)
def test_labs_mesh_gives_nbodykits_field(options):
    ours, theirs = (
        cls(catalog(**DATA), catalog(**RANDOMS), P0=100)
        .to_mesh(**{**ROOMY, **options})
        .to_real_field()
        for cls in (lab.FKPCatalog, nbodykit.lab.FKPCatalog)
    )
    assert isinstance(ours, pmesh.pm.RealField)
    assert_close(ours.value, theirs.value, 1e-12, max(WORLD.allgather(abs(theirs.value).max())))
    assert trusted(ours.attrs) == pytest.approx(trusted(theirs.attrs))


@classes
@pytest.mark.parametrize("options", [{}, {"los": "midpoint"}, {"order": "exact"}])
def test_a_mesh_that_paints_itself_is_measured(cls, options):
    source = cls(catalog(**DATA), catalog(**RANDOMS))
    mesh = source.to_mesh(**ROOMY, dtype="f8", resampler="tsc", compensated=True)
    if "order" in options:  # which has no aliasing, unless the mesh paints itself
        mesh = source.to_mesh(
            **{**ROOMY, "Nmesh": 64}, dtype="f8", resampler="tsc", compensated=True, interlaced=True
        )
    plain = measure(mesh, **options)

    class Scaled(type(mesh)):
        def to_real_field(self):
            field = super().to_real_field()
            field[...] *= self.factor
            return field

    mesh.__class__ = Scaled
    mesh.factor = 3
    tolerance = 5e-3 if "order" in options else 1e-10
    for own in (mesh, replace_data(mesh, catalog(**DATA))):
        scale = 9 * plain.poles["power_0"].real
        assert_close(quadrupole(measure(own, **options)), 9 * quadrupole(plain), tolerance, scale)
    assert mesh.compensated


def test_a_subclasss_normalisation_and_shot_noise_are_used():
    class Own(PairwiseFFTPower):
        def normalization(self, name, alpha):
            return 2 * super().normalization(name, alpha)

        def shotnoise(self, alpha):
            return 7.0

    mesh = lab.FKPCatalog(catalog(**DATA), catalog(**RANDOMS)).to_mesh(**BOX)
    result = Own(mesh, [0, 2], kmin=0.02)
    assert_close(quadrupole(result), quadrupole(power()) / 2, 1e-12)
    assert result.attrs["shotnoise"] == 7


def test_a_resampler_without_compensation_is_pointed_out(caplog):
    with pytest.warns(AccuracyWarning, match="no compensation.*'TSC'.*Write 'tsc'"):
        power(mesh={"resampler": "TSC"})
    power(mesh={"resampler": "nnb"})
    assert WORLD.bcast("no compensation is applied for resampler='nnb'" in caplog.text)


def test_nbar_just_below_zero_passes_and_far_below_it_warns():
    result = power(DATA, spoiled(RANDOMS, "NZ", -5e-10))
    assert result.attrs["norm"] == pytest.approx(power().attrs["norm"], rel=2e-3)
    with pytest.warns(AccuracyWarning, match="'NZ' of the randoms is below 0"):
        power(DATA, {**RANDOMS, "NZ": np.where(np.arange(1500) < 20, -1, 1) * RANDOMS["NZ"]})


def test_signed_weights_without_randoms_give_the_parents_spectrum():
    source = lab.FKPCatalog(catalog(**{**DATA, "Weight": DATA["Weight"] - 2.1}), None)
    with np.errstate(all="ignore"):
        parents = nbodykit.lab.ConvolvedFFTPower(source.to_mesh(**BOX, dtype="f8"), [0])
    ours = PairwiseFFTPower(source.to_mesh(**BOX, dtype="f8"), [0])
    assert_close(ours.poles["power_0"], parents.poles["power_0"], 1e-6)
