import pytest

import crtfit


@pytest.fixture
def write(tmp_path):
    """Write a spec of a kind into a folder that holds the simulated trials; returns its path."""
    for name in ("stepped_wedge", "parallel"):
        getattr(crtfit.datasets, name)().to_csv(tmp_path / f"{name}.csv", index=False)

    def write(kind, text, name="spec.toml"):
        (tmp_path / name).write_text(f'format_version = 1\nkind = "{kind}"\n{text}', encoding="utf-8")
        return tmp_path / name

    return write
