"""Maps the two source roots onto one package; the metadata is in pyproject.toml."""

from setuptools import find_packages, setup

setup(
    packages=[*find_packages("controller"), "fairlane.topologies"],
    package_dir={"": "controller", "fairlane.topologies": "topologies"},
    package_data={"": ["*.yaml", "*.json", "*.html", "static/*", "templates/*"]},
)
