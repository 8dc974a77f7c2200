import pytest

from statclosure.data.runs.control_tables import read_controls


@pytest.mark.parametrize("names", [("2024-01-02", "2024-03-05"), ("2030", "2050"), ("Jan", "Jul")])
@pytest.mark.parametrize(
    ("heading", "times"),
    [("time", ["1", "2"]), ("year", ["2001", "2002"]), ("date", ["2001-01-01", "2002-01-01"])],
)
def test_the_names_of_scenarios_are_never_the_time(tmp_path, names, heading, times):
    def read(names):
        rows = [f"{name},{time},0.5" for name in names for time in times]
        (tmp_path / "f.csv").write_text("\n".join([f"scenario,{heading},co2", *rows]))
        return read_controls(tmp_path / "f.csv")

    found, plain = read(names), read(["low", "high"])
    assert tuple(found) == names
    assert all(each.identical(plain["low"]) for each in found.values())
