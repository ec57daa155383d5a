"""Install the package with no extras in a new environment outside the checkout, and run the demo and the README.

It installs a wheel built here or, with --git, the last commit by its git URL.
"""

import re
import subprocess
import sys
import tempfile
import venv
import zipfile
from pathlib import Path

ROOT = Path(__file__).resolve().parent.parent


def run(*command: object, cwd: Path) -> None:
    subprocess.run([str(part) for part in command], cwd=cwd, check=True)


def built_wheel(folder: Path) -> Path:
    run(sys.executable, "-m", "pip", "wheel", "-q", "--no-deps", "-w", folder, ROOT, cwd=folder)
    (wheel,) = folder.glob("*.whl")
    with zipfile.ZipFile(wheel) as archive:
        if "ntsdr_scale/py.typed" not in archive.namelist():
            sys.exit("The wheel lacks py.typed, so type checkers would ignore its annotations.")
    return wheel


def main() -> None:
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        package = f"git+{ROOT.as_uri()}" if "--git" in sys.argv else built_wheel(folder)
        venv.create(folder / "env", with_pip=True)
        python = folder / "env/bin/python"
        run(python, "-m", "pip", "install", "-q", "--no-compile", package, cwd=folder)
        run(folder / "env/bin/ntsdr", "demo", cwd=folder)
        example = re.findall(r"```python\n(.*?)```", (ROOT / "README.md").read_text(), re.S)[0]
        run(python, "-c", example, cwd=folder)


if __name__ == "__main__":
    main()
