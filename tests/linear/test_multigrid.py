import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from support.ranks import on_ranks


def _cycled(shape, periodic, parts, seed):
    """Of a random network with holes: two cycles, and the product, each as a whole array."""
    from mpi4py import MPI

    from parpde.linear.multigrid.cycle import Level
    from parpde.linear.multigrid.network import Network
    from parpde.parallel.processes import Partition, ProcessGrid

    random = np.random.default_rng(seed)
    partition = Partition.even(ProcessGrid(MPI.COMM_WORLD, parts, periodic), shape)
    network = Network(partition, [random.uniform(1, 2, count) for count in shape])
    free, inside, box = random.random(shape) > 0.1, network.interior, partition.box
    loss, vectors = 1e-3 * random.random(shape) * free, random.normal(size=(2, *shape)) * free
    network.loss[inside], expected = loss[box], loss * vectors[0]
    for axis, wraps in enumerate(periodic):
        links = 10 ** random.uniform(-1, 1, shape) * free * np.roll(free, 1, axis)
        np.moveaxis(links, axis, 0)[0] *= wraps
        network.links[axis][inside] = links[box]
        flux = links * (vectors[0] - np.roll(vectors[0], 1, axis))
        expected += flux - np.roll(flux, -1, axis)
    network.refresh()
    level, cycled = Level(network), []
    level.refresh()
    for vector in vectors:
        level.rhs[inside] = vector[box]
        level.solve()
        cycled.append(network.gathered(level.x[inside]))
    level.multiply(vectors[0][box], product := np.empty(partition.local_shape))
    return vectors, np.array(cycled), np.abs(network.gathered(product) - expected).max()


@pytest.mark.parametrize("parts", [(3, 1), (1, 2, 1), (1, 1, 3), (2, 2, 1)])
@settings(max_examples=4)
@given(data=st.data())
def test_a_cycle_is_symmetric_positive_and_the_same_on_any_split(parts, data):
    sizes = st.integers(80, 130) if len(parts) == 2 else st.integers(19, 33)
    shape, periodic = (data.draw(st.tuples(*[s] * len(parts))) for s in (sizes, st.booleans()))
    seed = data.draw(st.integers(0, 99))
    _, alone, _ = on_ranks(1, _cycled, shape, periodic, (1,) * len(parts), seed)
    vectors, cycled, error = on_ranks(int(np.prod(parts)), _cycled, shape, periodic, parts, seed)
    assert error < 1e-12
    assert np.abs(cycled - alone).max() < 1e-10 * np.abs(alone).max()
    products = vectors.reshape(2, -1) @ cycled.reshape(2, -1).T
    assert products[0, 1] == pytest.approx(products[1, 0], rel=1e-8)
    assert np.linalg.eigvalsh(products).min() > 0
