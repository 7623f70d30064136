"""Tables of states as references. All but the lunar one are one coast near L2, flown by SciPy."""

import json
import re
import warnings
from pathlib import Path

import erfa
import jax
import numpy as np
import pytest
from toys import approx

import jaxsk
from jaxsk.core.epochs import parse_epoch, to_date
from jaxsk.io.formats.kernels import EphemerisKernel
from jaxsk.io.formats.orbit_files import read_orbit_file, read_trajectory
from jaxsk.io.formats.trajectories import order_segments
from jaxsk.models.orbits.reference import sample

TABLES = Path(__file__).parent / "cases" / "tables"
NEW_YEAR = parse_epoch("2026-01-01")
#: A law with nothing to design.
CHEAP = {
    "controllers": {"a": {"kind": "pid", "kp": 100, "ki": 0, "kd": 20, "filter_bandwidth": 99}}
}
CHEAP |= {"run.sample_time": "6 h"}

pytestmark = pytest.mark.filterwarnings("error::UserWarning")


def following(file, **settings):
    settings = {"reference.file": str(TABLES / file)} | CHEAP | settings
    return jaxsk.load(TABLES / "follow.toml", set=settings)


def edited(tmp_path, file, change):
    (tmp_path / file).write_text(change((TABLES / file).read_text()))
    return tmp_path / file


def cost(scenario):
    """Of flying the reference exactly, in m/s: its thrust, and its planned burns."""
    system, reference = scenario.system, scenario.reference
    times = (np.arange(20_000) + 0.5) / 20_000 * scenario.run.duration
    target = sample(reference, times)
    natural = jax.jit(jax.vmap(system.acceleration))(times, target.position, target.velocity)
    thrust = np.linalg.norm(target.acceleration - natural, axis=1).mean() * scenario.run.duration
    burns = np.linalg.norm(reference.planned_burns, axis=1).sum()
    return np.array([thrust, burns]) * scenario.units.velocity


@pytest.mark.slow_except("burn.oem")
@pytest.mark.parametrize(
    ("file", "burn"),
    [
        ("coast.oem", 0),
        ("burn.oem", 1),
        ("burn-1s-later.oem", 1),
        ("padded.oem", 1),
        ("useable-start.oem", 0),
        ("late-covariance.oem", 0),
        ("api-reply.json", 0),
    ],
)
def test_a_table_costs_its_burns_and_nothing_else(file, burn):
    scenario = following(file)
    assert scenario.system.epoch == NEW_YEAR and cost(scenario) == approx([0, burn], abs=1e-3)
    days = np.array(scenario.reference.joints) * scenario.units.time / 86400
    assert days == approx([10] * burn, abs=2e-5)


@pytest.mark.slow
@pytest.mark.parametrize("sample_time", ["7 h", None])
def test_a_planned_burn_is_flown_and_paid_for_once_and_the_law_sees_nothing(sample_time):
    scenario = following("burn.oem", **{"run.sample_time": sample_time, "system.planets": []})
    scenario = scenario.replace(law=jaxsk.OutputRegulation(q=[1e4] * 3 + [100] * 3, about="start"))
    result = jaxsk.simulate(scenario, history=True, every=50)
    planets, burn = cost(scenario)  # the law stands in for the planets that are left out
    assert result.metrics["delta_v_m_s"] == approx(planets + burn, abs=1e-5) and burn == approx(1)
    assert result.metrics["max_error_km"] < 1e-3
    (row,) = np.flatnonzero(np.any(result.history.jump_m_s, axis=1))
    assert result.history.time_s[row] == approx(10 * 86400)


def test_a_repeated_epoch_within_a_segment_is_a_burn(tmp_path):
    def merged(text):
        first, second = re.split(r"(?s)META_START.*?META_STOP", text)[1:]
        return text[: text.index("META_STOP")] + "META_STOP" + first + second

    assert cost(following(edited(tmp_path, "burn.oem", merged))) == approx([0, 1], abs=1e-3)


def test_a_burn_hidden_between_records_and_a_jump_are_warned_of(tmp_path):
    def hidden(text):
        first, second = re.split(r"(?s)META_START.*?META_STOP", text)[1:]
        rest = second.strip().partition("\n")[2]
        return text[: text.index("META_STOP")] + "META_STOP" + first.strip("\n").join("\n\n") + rest

    with pytest.warns(UserWarning, match=r"2026-01-11T00:00:00 and 2026-01-12.* take 1\.6\d+ m/s"):
        following(edited(tmp_path, "burn.oem", hidden))  # 5/3 of a burn at the start of an arc

    def shifted(text):
        head, tail = text.rsplit("META_STOP", 1)
        moved = re.sub(r"(?m)^(\S+T\S+) +(\S+)", lambda f: f"{f[1]} {float(f[2]) + 3!r}", tail)
        return f"{head}META_STOP{moved}"

    with pytest.warns(UserWarning, match="position jumps by 3 km at 2026-01-11T00:00:00"):
        following(edited(tmp_path, "burn.oem", shifted))


def test_a_gap_is_refused_by_name_unless_the_run_keeps_clear_of_it():
    with pytest.raises(
        jaxsk.InputError, match=r"gap.oem: .*gap of 12 d, from 2026-01-05.* to 2026-01-17"
    ):
        following("gap.oem")
    with pytest.raises(jaxsk.InputError, match="gap of 12 d"):
        following("gap.oem", **{"system.epoch": "2026-01-10", "run.duration": "9 d"})
    scenario = following("gap.oem", **{"run.duration": "3 d", "system.planets": []})
    assert scenario.reference.last_time * scenario.units.time == approx(4 * 86400)


def lunar(file=TABLES / "coarse-nrho.oem"):
    return jaxsk.load(TABLES / "follow-nrho.toml", set={"reference.file": str(file)} | CHEAP)


@pytest.mark.slow
def test_a_lunar_coast_with_a_record_every_four_hours_is_a_coast():
    scenario = lunar()
    times = np.linspace(0, scenario.run.duration, 20_000)
    moon = jax.vmap(lambda time: scenario.system.bodies(time)[1].position)(times)
    radii = np.linalg.norm(sample(scenario.reference, times).position - moon, axis=1)
    assert cost(scenario).sum() < 0.01 and radii.min() * 384400 == approx(3588, abs=1)


@pytest.mark.slow
def test_a_path_inside_a_body_is_refused(tmp_path):
    def in_metres(text):
        return re.sub(r" (-?\d\.\d+)[eE]([-+]\d+)", lambda f: f" {f[1]}e{int(f[2]) - 3}", text)

    with pytest.raises(jaxsk.InputError, match="inside the Moon at 2027-01-01T00:00:00"):
        lunar(edited(tmp_path, "coarse-nrho.oem", in_metres))


def test_horizons_times_are_exact_with_or_without_their_calendar_dates(tmp_path):
    bare = edited(tmp_path, "sun-hourly.txt", lambda text: re.sub("A.D.*", "", text))
    for file in (TABLES / "sun-hourly.txt", bare):
        np.testing.assert_array_equal(
            read_trajectory(file)[0].epochs, NEW_YEAR + 3600 * np.arange(73)
        )


def test_a_table_with_no_velocities_is_refused_and_a_failed_request_is_quoted(tmp_path):
    with pytest.raises(jaxsk.InputError, match="no velocities"):
        read_trajectory(TABLES / "table-4.txt")
    reply = {"signature": {"source": "NASA/JPL Horizons API"}, "error": "No ephemeris for target"}
    (tmp_path / "reply.json").write_text(json.dumps(reply))
    with pytest.raises(jaxsk.InputError, match="No ephemeris for target"):
        read_trajectory(tmp_path / "reply.json")


@pytest.mark.parametrize(
    ("change", "words"),
    [
        (lambda text: f"// saved by hand\n{text}", "is not valid JSON"),
        (lambda text: json.dumps(json.loads(text) | {"result": None}), "sent no table; correct"),
        (lambda text: f"[{text}]", "sent no table; correct"),
    ],
)
def test_a_damaged_reply_is_refused_for_what_it_is(tmp_path, change, words):
    with pytest.raises(jaxsk.InputError, match=words):
        read_trajectory(edited(tmp_path, "api-reply.json", change))


def test_a_second_table_is_read_and_two_bodies_at_once_are_refused(tmp_path):
    two = edited(tmp_path, "sun-hourly.txt", lambda text: text + text.replace("Probe", "Other"))
    assert [segment.name for segment in read_trajectory(two)] == ["Probe", "Other"]
    with pytest.raises(jaxsk.InputError, match="both 'Probe' and 'Other'"):
        following(two)


def test_astroquerys_table_needs_its_centre_and_frame(cli):
    file = Path(__file__).parent / "samples" / "astroquery.csv"
    assert (
        "--centre" in cli("orbit", file).err
        and "--frame" in cli("orbit", file, "--centre", "sun").err
    )
    assert cli("orbit", file, "--centre", "Earth", "--frame", "earth").status == 0
    (ours,), (theirs,) = (
        read_trajectory(file, "earth", "icrf"),
        read_trajectory(TABLES / "coast.oem"),
    )
    np.testing.assert_array_equal(ours.epochs, theirs.epochs[:4])
    np.testing.assert_allclose(ours.states, theirs.states[:4], rtol=1e-14)
    assert read_trajectory(file, "sun", "ecliptic")[0].frame == "ECLIPJ2000"


def test_an_oem_in_xml_reads_as_its_keyword_form_does(tmp_path):
    import oem

    with warnings.catch_warnings(action="ignore"):
        oem.OrbitEphemerisMessage.convert(TABLES / "burn.oem", tmp_path / "burn.xml", "xml")
    for ours, theirs in zip(
        *map(read_trajectory, (tmp_path / "burn.xml", TABLES / "burn.oem")), strict=True
    ):
        assert (ours.centre, ours.frame) == (theirs.centre, theirs.frame)
        np.testing.assert_allclose(ours.epochs, theirs.epochs, rtol=0, atol=1e-6)
        np.testing.assert_allclose(ours.states, theirs.states, rtol=1e-13)
    (tmp_path / "cut.xml").write_text((tmp_path / "burn.xml").read_text()[:-200])
    with pytest.raises(jaxsk.InputError, match="not valid XML"):
        read_trajectory(tmp_path / "cut.xml")


def test_an_epoch_ending_in_z_is_utc_in_either_case():
    assert (
        parse_epoch("2026-01-01t00:00:00z") == parse_epoch("2026-01-01 00:00 UTC") > NEW_YEAR + 69
    )


def test_artemis_is_followed_through_its_lunar_flyby_with_a_warning_of_its_burns(data):
    settings = {"system": {"model": "ephemeris", "name": "earth-moon", "planets": []}}
    settings |= {
        "system.epoch": "2022-11-21 12:00",
        "run.duration": "1 h",
        "run.sample_time": "1 min",
    }
    with pytest.warns(UserWarning, match="cannot join the table's records at 2022-11-21T12"):
        scenario = following(data / "oem/artemis1_orion_as_flown.oem", **settings)
    assert 170 < cost(scenario).sum() < 5 / 3 * 190  # its powered flyby was some 180 m/s


def test_a_segment_of_one_instant_is_not_dropped_silently():
    first, second = read_trajectory(TABLES / "gap.oem")
    with pytest.warns(UserWarning, match="holds one instant only"):
        assert len(order_segments([first, second.select_records(slice(1))])) == 1


def test_j2000_is_the_icrf_except_in_a_result_of_version_1(tmp_path):
    """The frame bias is 23 milliarcseconds, which is up to 17 km at 1 au."""
    table = Path(__file__).parent / "samples/astroquery.csv"
    (segment,), kernel = read_trajectory(table, "earth", "icrf"), EphemerisKernel(None)
    barycentric = segment.states - kernel.from_earth(0, segment.epochs)
    lines = [
        f"{to_date(epoch)} {' '.join(map(repr, state))}"
        for epoch, state in zip(segment.epochs, barycentric.tolist(), strict=True)
    ]
    head = (table.parent / "orbit.oem").read_text("utf-8").partition("START_TIME")[0]
    head = head.replace("EARTH", "SOLAR SYSTEM BARYCENTER").replace("UTC", "TDB")
    head += f"START_TIME = {lines[0].split()[0]}\nSTOP_TIME = {lines[-1].split()[0]}\nMETA_STOP\n"
    (tmp_path / "a.oem").write_text(head.replace("EME2000", "J2000") + "\n".join(lines), "utf-8")
    (ours,) = read_trajectory(tmp_path / "a.oem")
    np.testing.assert_allclose(ours.from_earth(kernel), segment.states, atol=1e-6)
    labelled, plain = (read_trajectory(table, "sun", frame)[0] for frame in ("J2000", "ICRF"))
    np.testing.assert_array_equal(labelled.from_earth(kernel), plain.from_earth(kernel))

    text = 'version = 1\nreference.file = "a.oem"\nrun.duration = "2 d"\ncontrollers.a.kind = "pid"'
    (tmp_path / "scenario.toml").write_text(text, "utf-8")
    today = jaxsk.load(tmp_path / "scenario.toml", set=CHEAP)
    (tmp_path / "result.json").write_text('{"version": 1, "files": ["scenario.toml"]}', "utf-8")
    then = jaxsk.load(tmp_path / "scenario.toml", set=CHEAP)
    moved = then.reference(0.0).position - today.reference(0.0).position
    bias = erfa.bp00(2451545.0, 0.0)[0]
    assert moved * today.units.km == approx((bias.T - np.eye(3)) @ barycentric[0, :3], abs=1e-3)


def test_a_table_that_is_corrected_for_light_time_is_refused(tmp_path):
    text = (TABLES / "sun-hourly.txt").read_text("utf-8")
    assert "GEOMETRIC" in text
    (tmp_path / "late.txt").write_text(text.replace("GEOMETRIC", "LT CORRECTED"), "utf-8")
    with pytest.raises(jaxsk.InputError, match=r"late.txt: is corrected for light time.*geometric"):
        jaxsk.follow_trajectory(tmp_path / "late.txt", jaxsk.load_ephemeris("2026-01-02", 2))


def test_retyped_headings_are_read_and_an_empty_or_commented_file_is_named(tmp_path):
    samples, file = Path(__file__).parent / "samples", tmp_path / "orbit"
    text = (samples / "astroquery.csv").read_text("utf-8")
    file.write_text(text.replace("datetime_jd", "Datetime JD"), "utf-8")
    assert len(read_trajectory(file, "earth", "icrf")[0].epochs) == 4
    commented = "// exported today\n" + (samples / "orbits-api.json").read_text("utf-8")
    for text, cause in (("\n", "is empty"), (commented, "not valid JSON .*line 1 .*comment")):
        file.write_text(text, "utf-8")
        with pytest.raises(jaxsk.InputError, match=cause):
            read_orbit_file(file)
