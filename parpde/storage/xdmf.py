"""The XDMF file that shows a run's snapshots to ParaView as one time series."""

from collections.abc import Mapping, Sequence
from pathlib import Path
from xml.sax.saxutils import quoteattr

from parpde.grid.derived import has_velocity
from parpde.storage import files
from parpde.storage.snapshot import open_snapshot


class Series:
    def __init__(self, path: Path, title: str, snapshots: Sequence[Path]) -> None:
        self._path = path
        self._title = "".join(letter if letter.isprintable() else " " for letter in title)
        self._grids = [self._grid(snapshot) for snapshot in snapshots]

    def add(self, snapshot: Path) -> None:
        self._grids.append(self._grid(snapshot))
        self.write()

    def write(self) -> None:
        lines = [
            '<?xml version="1.0" encoding="utf-8"?>',
            '<Xdmf Version="2.0">',
            "<Domain>",
            f'<Grid Name={quoteattr(self._title)} GridType="Collection" CollectionType="Temporal">',
            *self._grids,
            "</Grid>\n</Domain>\n</Xdmf>\n",
        ]
        files.write_text(self._path, "\n".join(lines))

    def _grid(self, path: Path) -> str:
        with open_snapshot(path) as snapshot:
            sizes = {axis: len(points) for axis, points in snapshot.coordinates.items()}
            inner = path.relative_to(self._path.parent)
            return _grid(inner, snapshot.time, sizes, snapshot.stored, snapshot.model)


def _grid(
    path: Path, time: float, sizes: Mapping[str, int], names: Sequence[str], model: str
) -> str:
    """Always a 3D mesh: VTK lays a 2D one in the y-z plane.

    Dimensions count points and run z, y, x, while the coordinates are listed x, y, z.
    """

    def item(dimensions: object, content: str, kind: str = "HDF") -> str:
        return (
            f'<DataItem Dimensions="{dimensions}" NumberType="Float" Precision="8" '
            f'Format="{kind}">{content}</DataItem>'
        )

    missing = 3 - len(sizes)
    dimensions = " ".join(map(str, [1] * missing + list(sizes.values())[::-1]))
    lines = [
        f'<Time Value="{time!r}"/>',
        f'<Topology TopologyType="3DRectMesh" Dimensions="{dimensions}"/>',
        '<Geometry GeometryType="VXVYVZ">',
        *("  " + item(size, f"{path}:/{axis}") for axis, size in sizes.items()),
        *["  " + item(1, "0", "XML")] * missing,
        "</Geometry>",
    ]
    for name in names:
        lines += [
            f'<Attribute Name="{name}" AttributeType="Scalar" Center="Node">',
            "  " + item(dimensions, f"{path}:/{name}"),
            "</Attribute>",
        ]
    for vector, suffix in (("velocity", ""), ("velocity_mean", "_mean")):
        parts = [name for letter in "uvw" if (name := letter + suffix) in names]
        if len(parts) > 1 and vector not in names and has_velocity(model):
            # The reader interleaves the components, so the snapshot need not hold them twice.
            joined = "$0, $1, $2" if len(parts) == 3 else "$0, $1, 0 * $1"
            lines += [
                f'<Attribute Name="{vector}" AttributeType="Vector" Center="Node">',
                f'  <DataItem ItemType="Function" Function="JOIN({joined})" '
                f'Dimensions="{dimensions} 3">',
                *("    " + item(dimensions, f"{path}:/{name}") for name in parts),
                "  </DataItem>",
                "</Attribute>",
            ]
    return "\n".join(
        [f'  <Grid Name="{path.stem}">', *("    " + line for line in lines), "  </Grid>"]
    )
