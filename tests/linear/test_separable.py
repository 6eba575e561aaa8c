from functools import reduce

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from support.ranks import on_ranks

import parpde

KINDS = ["flux", "value", "robin", "periodic"]


def _operator(cells, kind, cluster, ratio):
    from parpde.case.schema import AxisTable
    from parpde.grid.axis import Axis
    from parpde.grid.operator import Operator1D

    table = AxisTable.model_construct(
        range=[0, 1.3], cells=cells, periodic=kind == "periodic", cluster=cluster, ratio=ratio
    )
    operator = Operator1D.on_centres(Axis.from_table("x", table), (kind == "value",) * 2)
    if kind == "robin":
        operator.conductances[0] = 3.0
    return operator


def _residuals(axes, parts, shift, line, petsc=None):
    """Against a matrix built from Kronecker products, which shares no code with the solver."""
    import scipy.sparse as sparse
    from mpi4py import MPI

    from parpde.case.schema import SolverTable
    from parpde.linear.krylov import BoxSolver
    from parpde.linear.separable import Separable
    from parpde.parallel.processes import Partition, ProcessGrid, total

    operators = [_operator(*axis) for axis in axes]
    processes = ProcessGrid(MPI.COMM_WORLD, parts, [o.periodic for o in operators])
    partition = Partition.even(processes, [o.size for o in operators])
    masses = [sparse.diags(o.weights) for o in operators]
    volumes = reduce(sparse.kron, masses).diagonal()
    matrix = shift * sparse.diags(volumes)
    for index, operator in enumerate(operators):
        matrix += reduce(sparse.kron, [*masses[:index], operator.dense(), *masses[index + 1 :]])

    rhs = volumes * np.random.default_rng(0).normal(1, 1, volumes.size)
    solver = separable = Separable(partition, operators, shift, line)
    if petsc is not None:
        solver = BoxSolver("trial", separable, SolverTable.model_construct(petsc=petsc))
    solution, whole = np.zeros(partition.local_shape), np.zeros(partition.shape)
    solver.solve(rhs.reshape(partition.shape)[partition.box].copy(), solution)
    whole[partition.box] = solution
    whole = total(processes.comm, whole).ravel()
    if separable.singular:
        rhs -= volumes * rhs.sum() / volumes.sum()
        assert abs(volumes @ whole) < 1e-12
    return np.abs((matrix @ whole - rhs) / volumes).max(), getattr(solver, "description", "")


axis_kinds = st.tuples(
    st.integers(1, 12),
    st.sampled_from(KINDS),
    st.sampled_from([None, "min", "both"]),
    st.floats(1, 10),
)


@pytest.mark.parametrize(
    "parts",
    [
        (1,),
        (3,),
        (1, 1),
        (2, 1),
        (1, 3),
        (2, 2),
        (1, 1, 1),
        (3, 1, 1),
        (2, 2, 1),
        (1, 2, 2),
        (1, 1, 3),
    ],
)
@settings(max_examples=15)
@given(data=st.data(), shift=st.sampled_from([0.0, 2.5]), line=st.integers(0, 2))
def test_solves_any_box_on_any_process_grid(parts, data, shift, line):
    axes = [data.draw(axis_kinds) for _ in parts]
    assert (
        on_ranks(int(np.prod(parts)), _residuals, axes, parts, shift, line % len(parts))[0] < 1e-10
    )


@pytest.mark.parametrize("parts", [(1, 1, 1), (2, 2, 2)])
def test_pure_neumann_at_100_to_1_stretching(parts):
    axes = [(31, "flux", "both", 100), (29, "flux", "min", 100), (23, "flux", "both", 100)]
    assert on_ranks(int(np.prod(parts)), _residuals, axes, parts, 0.0, 0)[0] < 1e-8


@pytest.mark.parametrize("low", [(1, 0), (1, 2), (0.5, 0), (1, 1)])
@pytest.mark.parametrize("high", [(1, 0), (1, 2), (0.5, 0), (1, 1), "periodic"])
@pytest.mark.parametrize(("size", "inner"), [(131, 3), (135, 1), (154, 11), (160, 1)])
def test_every_transform_inverts_its_operator(low, high, size, inner):
    from parpde.grid.operator import Operator1D
    from parpde.linear.transforms import diagonalise

    weights, links = np.ones(size), np.ones(size + 1)
    if high != "periodic":
        (weights[0], links[0]), (weights[-1], links[-1]) = low, high
    operator = Operator1D(0.1 * weights, 10 * links, high == "periodic")
    transform = diagonalise(operator)
    rhs = np.random.default_rng(0).normal(size=(9, size, inner))
    values, scratch = rhs.copy(), np.empty_like(rhs)
    for call in transform.forward(values, values, scratch):
        call()
    values /= 1 + transform.eigenvalues[:, None]
    for call in transform.backward(values, values, scratch):
        call()
    assert (operator.dense() + np.diag(operator.weights)) @ values == pytest.approx(rhs, abs=1e-10)


AXES = [(11, "flux", "both", 4), (7, "periodic", None, 1), (5, "flux", None, 1)]


@pytest.mark.parametrize("parts", [(1, 1, 1), (2, 1, 1), (1, 3, 1), (2, 1, 2)])
@pytest.mark.parametrize(
    ("options", "description"),
    [
        ("", "preonly + separable"),
        ("-ksp_type gmres", "gmres + separable"),
        ("-pc_type gamg", "cg + gamg"),
        ("-ksp_type bcgs -pc_type jacobi", "bcgs + jacobi"),
    ],
)
def test_petsc_options_choose_the_method(parts, options, description):
    residual, used = on_ranks(int(np.prod(parts)), _residuals, AXES, parts, 0.0, 0, options)
    assert residual < 1e-7
    assert used == f"PETSc KSP {description}"


@pytest.mark.parametrize(
    ("options", "kind", "words"),
    [
        ("-pc_type none -ksp_max_it 2", parpde.SolverError, "DIVERGED_(ITS|MAX_IT) after 2"),
        ("-pc_type jacobi -ksp_type preonly", parpde.SolverError, "not enough"),
        ("-pc_type nonsense", parpde.InputError, "solver.petsc.*nonsense"),
        ("gamg", parpde.InputError, "solver.petsc.*follows no option"),
    ],
)
def test_a_failed_solve_is_an_error_with_its_reason(options, kind, words):
    with pytest.raises(kind, match=words):
        on_ranks(2, _residuals, AXES, (2, 1, 1), 0.0, 0, options)
