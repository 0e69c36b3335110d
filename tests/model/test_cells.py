"""The searches for neighbours, against trying every pair."""

import jax
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import jaxsd as sd
from jaxsd.kernels.pair_list import Search, list_pairs
from jaxsd.model import placement
from jaxsd.model.cells import CellGrid, close_pairs
from jaxsd.model.shape import Sphere

N, REACH = 150, 4.5
listed = jax.jit(lambda search, space, *place: list_pairs(search, space, Sphere(), *place).wider, static_argnums=0)


@pytest.mark.parametrize("domain", [sd.Domain((30, 14, 9)), sd.Domain((25, 50, 4), planar=True), sd.Domain(None)])
@given(seed=st.integers(0, 999), strain=st.floats(-3, 3), spread=st.sampled_from([8, 30, 300]))
def test_both_searches_find_every_close_pair_once(domain, seed, strain, spread):
    position = np.random.default_rng(seed).uniform(-spread, spread, (N, 3)) * (np.arange(3) < domain.dimensions)
    space, wrapped, cells = domain.space(np.array(strain)).wrap(position, np.zeros((N, 3), "i4"))
    near = np.linalg.norm(space.nearest(position[:, None] - position), axis=-1) < REACH
    wanted = np.argwhere(np.triu(near, 1)).tolist()
    assert sorted(np.transpose(close_pairs(space, position, REACH)[:2]).tolist()) == wanted
    search = Search(CellGrid.of(space, N, domain.dimensions, REACH), 2.0, 1000, REACH, 4000)
    links = listed(search, space, wrapped, cells)
    assert sorted(np.sort(np.transpose(links[:2])[np.asarray(links.filled)]).tolist()) == wanted


def test_placing_by_cells_gives_the_same_state_and_an_overlap_is_named(monkeypatch):
    domain = sd.Domain.bulk(600, 0.35)
    state = sd.random_state(0, domain, 600)
    monkeypatch.setattr(placement, "_FEW", 600)
    np.testing.assert_allclose(state.position, sd.random_state(0, domain, 600).position, atol=1e-9)
    for shift in (0.0, 0.01):
        moved = state.position.at[7].set(state.position[400] + shift)
        with pytest.raises(sd.InputError, match="Spheres 7 and 400 overlap"):
            sd.motion(sd.Model(domain), sd.State(moved, state.orientation))
