import configparser

from tests.kit.environments import ROOT


def test_the_contracts_name_every_bundled_plugin():
    config = configparser.ConfigParser()
    config.read(ROOT / ".importlinter")
    packages = {path.parent.name for path in ROOT.glob("plugins/*/__init__.py")}
    assert packages
    for section, key in (
        ("importlinter", "root_packages"),
        ("importlinter:contract:core", "forbidden_modules"),
        ("importlinter:contract:public", "source_modules"),
        ("importlinter:contract:independence", "modules"),
    ):
        assert packages <= set(config[section][key].split())
