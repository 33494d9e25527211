"""What `pip install` puts on a machine, which the tests' editable install says nothing of."""

from pathlib import Path
from zipfile import ZipFile

from hatchling.builders.wheel import WheelBuilder

ROOT = Path(__file__).parents[2]


def test_the_wheel_holds_every_file_of_every_package_and_the_command(tmp_path):
    (built,) = WheelBuilder(str(ROOT)).build(directory=str(tmp_path), versions=["standard"])
    with ZipFile(built) as wheel:
        metadata = {name for name in wheel.namelist() if ".dist-info/" in name}
        packed = set(wheel.namelist()) - metadata
        (entry_points,) = (name for name in metadata if name.endswith("/entry_points.txt"))
        assert b"scudif = scudif.cli:main" in wheel.read(entry_points)

    packages = [ROOT / "scudif", *(path.parent for path in ROOT.glob("*/scudif_*/__init__.py"))]
    assert packed == {
        path.relative_to(package.parent).as_posix()
        for package in packages
        for path in package.rglob("*")
        if path.is_file() and "__pycache__" not in path.parts
    }
    assert {".html", ".js", ".css", ".svg", ".scenario"} <= {Path(name).suffix for name in packed}
