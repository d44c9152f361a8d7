"""Reads the package's metadata from settings.ini."""

from configparser import ConfigParser
from pathlib import Path

from setuptools import find_packages, setup

root = Path(__file__).parent
parser = ConfigParser()
parser.read(root / "settings.ini", encoding="utf-8")
settings = parser["DEFAULT"]

setup(
    version=settings["version"],
    description=settings["description"],
    long_description=(root / "README.md").read_text(encoding="utf-8"),
    long_description_content_type="text/markdown",
    keywords=settings["keywords"].split(),
    author=settings["author"],
    license_expression=settings["license"],
    python_requires=f">={settings['min_python']}",
    packages=find_packages(include=[f"{settings['lib_name']}*"]),
    package_data={settings["lib_name"]: ["py.typed", "datasets/*"]},
    install_requires=settings["requirements"].split(),
    extras_require={
        name.removesuffix("_requirements"): value.split()
        for name, value in settings.items()
        if name.endswith("_requirements")
    },
    entry_points={"console_scripts": settings["console_scripts"].split()},
)
