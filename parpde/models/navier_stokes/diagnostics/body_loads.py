"""The force and the torque that the fluid puts on each body at rest."""

from typing import Any

import numpy as np

from parpde.arrays import Array, outer
from parpde.geometry.motion import cross
from parpde.geometry.placement import in_space
from parpde.models.navier_stokes.bodies.immersed import Bodies
from parpde.models.navier_stokes.diagnostics.side_loads import Pressures
from parpde.models.navier_stokes.discretisation.kernels import momentum_gains
from parpde.models.navier_stokes.equations import Equations
from parpde.parallel.processes import total


def body_columns(flow: Equations, name: str, loads: Array) -> dict[str, float]:
    """From a force and a torque, as two rows."""
    (x, y, z), torques = loads.tolist()
    if flow.layout.is_axisymmetric:
        return {f"force_z_{name}": y} | ({f"torque_z_{name}": torques[2]} if flow.swirl else {})
    found = {"force_x": x, "force_y": y}
    if flow.grid.ndim == 3:
        found |= {"force_z": z, "torque_x": torques[0], "torque_y": torques[1]}
    return {f"{load}_{name}": value for load, value in (found | {"torque_z": torques[2]}).items()}


class BodyLoads:
    """The momentum that the free faces hand to a body's faces, by the solver's own fluxes, plus
    the weight of the thin layer of fluid on its forced faces. That layer's inertia is O(h²).

    A torque is about the point `about` of the body's `rotate`, or else about its centroid.
    """

    def __init__(self, flow: Equations, bodies: Bodies) -> None:
        self._flow, self._bodies, layout = flow, bodies, flow.layout
        ndim = layout.grid.ndim
        self._parts: list[tuple[Any, ...]] = []
        self._pivots, self._known_arms = _pivots(flow, bodies), dict[Any, Any]()
        cells = bodies.active & bodies.centres.owned
        for axis, constraint in enumerate(bodies.faces):
            lattice, volumes = constraint.lattice, outer(layout.volumes(axis))
            # An open side's high faces have no cell of their own; their share is negligible.
            has_cell = bodies.centres.owned & np.roll(bodies.centres.unknown, 1, axis)
            fixed = np.nonzero((constraint.fixed > 0) & has_cell)
            at = lattice.in_padded(fixed)
            faces = np.zeros((len(at[0]), 4), dtype=np.intp)
            faces[:, 0], faces[:, -ndim:] = axis + 3 - ndim, np.transpose(at)
            layer = volumes[at] * bodies.fluid_shares(axis)[at]

            pushes = []
            for shift, sign in ((0, -1), (-1, 1)):
                body = np.roll(constraint.fixed, shift, axis)
                pressed = np.nonzero(cells & (body > 0))
                pushes.append(
                    (
                        lattice.in_padded(pressed),
                        body[pressed],
                        sign * layout.sections(axis)[lattice.in_padded(pressed)],
                    )
                )
            self._parts.append((faces, at, constraint.fixed[fixed], volumes[at], layer, pushes))

    def _arms(self, labels: Any, index: Any, faces: int | None) -> Array:
        """From each body's pivot, or its nearest image, to some padded values."""
        layout, arms = self._flow.layout, np.zeros((3, len(labels)))
        for arm, axis, places, at, pivots in zip(
            arms, layout.grid.axes, layout.positions(faces), index, self._pivots, strict=False
        ):
            arm[:] = places[at] - pivots[labels]
            arm -= axis.length * np.round(arm / axis.length) * axis.periodic
        return arms

    def _gains(self) -> list[Array]:
        """Of each component's fixed faces, by advection and stress."""
        flow, level, found = self._flow, self._flow.now, []
        if flow.viscosity:
            flow.second.velocity.fill(0)
            flow.viscosity.add_stress(flow.second.velocity, level, 1.0)
        for axis, (faces, at, *_) in enumerate(self._parts):
            found.append(gains := np.empty(len(faces)))
            momentum_gains(
                level.velocity_3d,
                flow.momentum.uniform_viscosity,
                flow.layout.metrics,
                faces,
                gains,
            )
            if flow.viscosity:
                gains += flow.second.velocity[axis][at]
            if flow.closure and flow.closure.rates is not None:
                gains += flow.closure.rates[axis][at]
        return found

    def quantities(self, pressures: Pressures, time: float) -> dict[str, float]:
        flow, level, count = self._flow, self._flow.now, len(self._bodies.names) + 1
        loads = np.zeros((count, 2, 3))

        def add(axis: int, labels: Any, index: Any, faces: int | None, forces: Array) -> None:
            loads[:, 0, axis] += np.bincount(labels, forces, count)
            if (key := (axis, id(labels))) not in self._known_arms:
                arms = cross(self._arms(labels, index, faces), np.eye(3)[axis])
                self._known_arms[key] = labels, arms
            for about, arms in enumerate(self._known_arms[key][1]):
                if about != axis and (about == 2 or flow.grid.ndim == 3):
                    loads[:, 1, about] += np.bincount(labels, forces * arms, count)

        for axis, (gains, (_, at, labels, volumes, layer, pushes)) in enumerate(
            zip(self._gains(), self._parts, strict=True)
        ):
            add(
                axis,
                labels,
                at,
                axis,
                gains * volumes + layer * flow.momentum.body_force(level, axis, at, time),
            )
            for cells, owners, areas in pushes:
                add(axis, owners, cells, None, areas * sum(w * p[cells] for w, p in pressures))
        if flow.closure and (walls := flow.closure.wall_shear):
            self._add_wall_torques(loads, *walls.forces(level.velocity, flow.step))
        if flow.layout.is_axisymmetric:
            loads[:, 1, 2] = self._swirl_torques(count)
        found: dict[str, float] = {}
        for body, own in zip(flow.settings.body, total(flow.grid.comm, loads)[1:], strict=True):
            found |= body_columns(flow, body.name, own)
        return found

    def _add_wall_torques(self, loads: Array, faces: Any, owners: Any, forces: Array) -> None:
        """Those of a staircase's or a wall model's extra shear."""
        layout, labels = self._flow.layout, owners - len(self._flow.grid.sides) + 1
        axes, *index = np.unravel_index(faces, (layout.grid.ndim, *layout.shape))
        for axis in range(layout.grid.ndim):
            chosen = (axes == axis) & (labels > 0) & (labels < len(loads))
            arms = self._arms(labels[chosen], [at[chosen] for at in index], axis)
            np.add.at(
                loads[:, 1], labels[chosen], (cross(arms, np.eye(3)[axis]) * forces[chosen]).T
            )

    def _swirl_torques(self, count: int) -> Any:
        flow, inside = self._flow, self._flow.grid.interior
        if not flow.swirl:
            return 0.0
        rates = flow.swirl.rates(flow.now, flow.swirl_viscosity)
        if flow.closure and flow.closure.rates is not None:
            rates += flow.closure.rates[2][inside]
        torques = rates * flow.swirl.levers[1:-1] * flow.layout.cell_volumes
        return np.bincount(self._bodies.fixed_by(2)[inside].ravel(), torques.ravel(), count)


def _pivots(flow: Equations, bodies: Bodies) -> Array:
    """As [axis, body's number]. On a periodic axis, a centroid is the mean around a circle."""
    layout, count = flow.layout, len(bodies.names) + 1
    labels = bodies.centres.body[bodies.centres.padded][flow.grid.interior]
    index = np.nonzero(labels)
    labels, volumes, pivots = labels[index], layout.cell_volumes[index], []
    for axis, part, at in zip(flow.grid.axes, flow.grid.cells.box, index, strict=True):
        places = axis.centres[part][at]
        phases = 2 * np.pi * places / axis.length
        terms = (volumes, volumes * places, volumes * np.sin(phases), volumes * np.cos(phases))
        volume, moment, sine, cosine = total(
            flow.grid.comm, [np.bincount(labels, t, count) for t in terms]
        )
        around = axis.length / (2 * np.pi) * np.arctan2(sine, cosine)
        is_local = axis.periodic & (np.hypot(sine, cosine) > 0.5 * volume)
        pivots.append(np.where(is_local, around, moment / np.maximum(volume, 1e-300)))
    found = np.array(pivots)
    for number, body in enumerate(flow.settings.body, 1):
        if body.rotate and not body.moves:
            found[:, number] = (in_space(body.rotate.about) + in_space(body.translate))[
                : len(found)
            ]
    return found
