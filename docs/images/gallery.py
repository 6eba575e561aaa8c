"""Run the gallery's examples on 2 ranks, draw their pictures, and print their times.

python docs/images/gallery.py [EXAMPLE ...]
"""

import io
import subprocess
import sys
import tempfile
import time
from pathlib import Path

from PIL import Image

import parpde
from parpde.analysis.plots.gallery import Gallery, Request
from parpde.analysis.stability import modes
from parpde.storage.folder import RunFolder

HERE = Path(__file__).parent
WIDTH = 520  # pixels
PICTURES = {
    "cooled_chip": "surface_T",
    "heat_sink": "surface_T",
    "ventilated_room": "T",
    "weather_wall": "T",
    "laser_melt_pool": "surface_T",
    "gray_scott": "v",
    "heated_cavity": "T",
    "rayleigh_benard": "mode",
    "cylinder_wake": "mode",
    "cavity": "speed",
    "stirred_vessel": "surface_p",
    "taylor_green_les": "vorticity",
}


def _command(*arguments):
    began, line = time.monotonic(), [sys.executable, "-m", "parpde", *arguments, "-n", "2"]
    subprocess.run(line, check=True, stdout=subprocess.DEVNULL)
    return f"{time.monotonic() - began:.0f} s"


def _save(figure, path, width):
    figure.savefig(buffer := io.BytesIO(), format="png", dpi=130, bbox_inches="tight")
    image = Image.open(buffer).convert("RGB")
    image.thumbnail((width, 0.8 * width), Image.Resampling.LANCZOS)
    path.parent.mkdir(exist_ok=True)
    image.quantize(256, dither=Image.Dither.NONE).save(path, optimize=True)


def main(names):
    for name in names:
        with tempfile.TemporaryDirectory() as out:
            times, folder = [_command("run", name, "--out", out)], RunFolder(Path(out))
            if (picture := PICTURES[name]) == "mode":
                times.append(_command("stability", out))
                figure = modes.figure(folder.mode, folder.read_json(folder.stability))
            else:
                request = Request([picture.removeprefix("surface_")])
                figure = dict(Gallery(parpde.open(out), request, with_title=False).figures())[
                    picture
                ]
            _save(figure, HERE / "gallery" / f"{name}.png", 860 if name == "cooled_chip" else WIDTH)
            print(name, *times, flush=True)


if __name__ == "__main__":
    main(sys.argv[1:] or PICTURES)
