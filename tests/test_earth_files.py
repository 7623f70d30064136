"""The files that operators have, and cases that vary the orbit."""

import datetime
import json
import math
import warnings
import zipfile
from pathlib import Path

import numpy as np
import openpyxl
import pytest
from sgp4.api import Satrec
from toys import Push, approx

import jaxsk
from jaxsk.core import epochs
from jaxsk.io.formats.orbit_files import read_trajectory
from jaxsk.models.orbits.earth_frames import to_icrf

DATE = "2027-02-03T04:05:06"
EPOCH = epochs.parse_epoch(DATE, "UTC")
#: In km and km/s, in EME2000.
STATE = [4500.125, -3200.5, 4100.75, 1.25, 6.5, 3.6875]
TLE = """\
TESTSAT 1
1 99123U 27001A   27034.25000000  .00001000  00000-0  50000-4 0  9997
2 99123  97.6000 210.0000 0011000  80.0000 280.0000 15.05000000  1003
"""
ELEMENTS = {
    "OBJECT_NAME": "TESTSAT 1",
    "NORAD_CAT_ID": 99123,
    "EPOCH": "2027-02-03T06:00:00",
    "MEAN_MOTION": 15.05,
    "ECCENTRICITY": 0.0011,
    "INCLINATION": 97.6,
    "RA_OF_ASC_NODE": 210.0,
    "ARG_OF_PERICENTER": 80.0,
    "MEAN_ANOMALY": 280.0,
    "BSTAR": 5e-5,
}
OPM = {"OBJECT_NAME": "A", "CENTER_NAME": "Earth", "REF_FRAME": "EME2000", "TIME_SYSTEM": "UTC"}
OPM |= {"EPOCH": DATE} | dict(zip(["X", "Y", "Z", "X_DOT", "Y_DOT", "Z_DOT"], STATE, strict=True))
HOLD = """\
version = 1
reference = {{ file = "{}"{} }}
run = {{ duration = "3 h", sample_time = "60 s" }}
controllers.lqr = {{ kind = "lqr", q = [1e-10, 1e-10, 1e-10, 1e-5, 1e-5, 1e-5] }}
"""


def keywords(kind, values):
    return f"CCSDS_{kind}_VERS = 2.0\n" + "".join(f"{k} = {v}\n" for k, v in values.items())


def xml(kind, values):
    inside = "".join(f"<{key}>{value}</{key}>" for key, value in values.items())
    body = f"<body><segment><data>{inside}</data></segment></body>"
    return f'<{kind.lower()} id="CCSDS_{kind}_VERS">{body}</{kind.lower()}>'


def numbers(joint, scale=1):
    return joint.join(repr(scale * x) for x in STATE)


STK = f"""\
stk.v.12.0
BEGIN Ephemeris
  NumberOfEphemerisPoints 1
  ScenarioEpoch 3 Feb 2027 04:05:00.000  # UTC
  CoordinateSystem J2000
  EphemerisTimePosVel
6.0 {numbers(" ", 1e3)}
END Ephemeris
"""
GMAT = "    ".join(f"Sat.EarthMJ2000Eq.{x}" for x in ("X", "Y", "Z", "VX", "VY", "VZ"))
A1_DAYS = 31439.5 + (4 * 3600 + 5 * 60 + 6 + 37.0343817) / 86400
ONE_STATE = {
    "opm": keywords("OPM", OPM),
    "opm in metres": keywords("OPM", OPM | {"X": "4500125 [m]", "X_DOT": "1.25 [km/s]"}),
    "opm as xml": xml("OPM", OPM),
    "stk": STK,
    "stk in km": STK.replace(numbers(" ", 1e3), numbers("\t")).replace(
        "Coord", "DistanceUnit Kilometers\nCoord"
    ),
    "stk with dates": STK.replace("6.0 ", "3 Feb 2027 04:05:06 ").replace(
        "Coord", "TimeFormat UTCG\nCoord"
    ),
    "gmat": f"Sat.UTCGregorian    {GMAT}\n03 Feb 2027 04:05:06.000    {numbers('    ')}\n",
    "gmat with one space": f"Sat.UTCGregorian {GMAT}\n03 Feb 2027 04:05:06.000 {numbers(' ')}\n",
    "gmat in days": f"S.A1ModJulian,S.X,S.Y,S.Z,S.VX,S.VY,S.VZ\n{A1_DAYS},{numbers(',')}",
    "plain": f"epoch,x,y,z,vx,vy,vz\n{DATE}Z,{numbers(',')}\n",
    "plain in SI": "Time (UTC);x_m;y_m;z_m;vx [m/s];vy [m/s];vz_m_s\n"
    f"2027/2/3 4:05:06;{numbers(';', 1e3)}",
    "plain with commas": "Date;Time;X;Y;Z;Xdot;Ydot;Zdot\n"
    f"2027-02-03;04:05:06;{numbers(';').replace('.', ',')}",
    "plain with spaces": "# an orbit\nepoch [TAI] x y z vx vy vz\n"
    f"2027-02-03 04:05:43 {numbers(' ')}\n",
    "plain in days": f"MJD\tx\ty\tz\tvx\tvy\tvz\n{61439 + 14706 / 86400}\t{numbers(chr(9))}\n",
}
MEAN_ELEMENTS = {
    "tle": TLE,
    "tle as Space-Track has it": f"0 {TLE}",
    "tle, indented and unnamed": "\n\n".join(f"  {line} " for line in TLE.splitlines()[1:]),
    "omm": keywords("OMM", ELEMENTS | {"INCLINATION": "97.6 [deg]", "EPOCH": "2027-034T06:00:00"}),
    "omm as xml": xml("OMM", ELEMENTS),
    "omm as json": json.dumps([ELEMENTS]),
    "omm as csv": f"{','.join(ELEMENTS)}\n{','.join(map(str, ELEMENTS.values()))}\n",
}
SAVINGS = {
    "plain": ("utf-8", "\n"),
    "windows": ("utf-8-sig", "\r\n"),
    "notepad": ("utf-16", "\r\n"),
}


@pytest.fixture(autouse=True)
def _in_a_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def saved(text, name="orbit.txt", saving="plain"):
    encoding, newline = SAVINGS[saving]
    Path(name).write_text(text, encoding=encoding, newline=newline)
    return name


def workbook(name, *sheets):
    book = openpyxl.Workbook()
    for number, rows in enumerate(sheets):
        sheet = book.create_sheet() if number else book.active
        for row in rows:
            sheet.append(row)
    book.save(name)
    return book


def following(name, keys="", **settings):
    return jaxsk.load(saved(HOLD.format(name, keys), "hold.toml"), set=settings)


@pytest.mark.parametrize("saving", SAVINGS)
@pytest.mark.parametrize("form", ONE_STATE)
def test_every_form_of_one_state_reads_alike(form, saving):
    frame = "eme2000" if form.startswith("plain") else None
    (segment,) = read_trajectory(saved(ONE_STATE[form], saving=saving), frame=frame)
    assert (segment.frame, segment.centre.upper()) == ("EME2000", "EARTH")
    assert segment.epochs == approx([EPOCH], abs=1e-5, rel=0)
    assert segment.states[0] == approx(STATE, rel=1e-14)


def test_a_sheet_of_states_reads_alike():
    date = datetime.datetime.fromisoformat(DATE)
    workbook(
        "states.xlsx",
        [["An orbit"], [], [None, "Epoch", *"xyz", "vx", "vy", "vz"], [None, date, *STATE]],
    )
    (segment,) = read_trajectory("states.xlsx", frame="icrf3")
    assert segment.epochs == approx([EPOCH], abs=1e-5, rel=0) and segment.states[0] == approx(STATE)


@pytest.mark.parametrize("saving", SAVINGS)
@pytest.mark.parametrize("form", MEAN_ELEMENTS)
def test_mean_elements_go_through_sgp4(form, saving, cli):
    _, position, velocity = Satrec.twoline2rv(*TLE.splitlines()[1:]).sgp4_tsince(0)
    (orbit,) = cli("orbit", saved(MEAN_ELEMENTS[form], saving=saving), "--json").json["orbits"]
    assert (orbit["frame"], orbit["epoch_utc"]) == ("TEME", "2027-02-03T06:00:00.000")
    assert orbit["position_km"] + orbit["velocity_km_s"] == approx(position + velocity, abs=1e-6)


def test_a_coast_from_a_tle_stays_near_sgp4_and_may_start_at_another_date():
    satellite = Satrec.twoline2rv(*TLE.splitlines()[1:])
    for hours, epoch in ((0, None), (30, "2027-02-04 12:00")):
        system = jaxsk.orbit_from_file(saved(TLE), "3 h", epoch=epoch)
        for seconds, most_km in ((0.0, 1e-3), (1e4, 1.0)):
            radius = np.linalg.norm(satellite.sgp4_tsince(60 * hours + seconds / 60)[1])
            assert system.frame(seconds).position[0] / 1e3 == approx(radius, abs=most_km)
    with pytest.warns(UserWarning, match="332 days from the epoch"):
        jaxsk.orbit_from_file("orbit.txt", "1 h", epoch="2028-01-01")


def test_one_of_several_satellites_is_chosen_by_name_and_its_latest_set_is_used():
    older = ELEMENTS | {"EPOCH": "2027-01-01T00:00:00", "INCLINATION": 90}
    other = ELEMENTS | {"OBJECT_NAME": "OTHER", "NORAD_CAT_ID": 5, "INCLINATION": 51.6}
    saved(json.dumps([ELEMENTS, other, older]))
    for name, inclination in (("testsat 1", 97.6), ("5", 51.6)):
        leader = jaxsk.orbit_from_file("orbit.txt", "1 h", name=name).leader
        assert math.degrees(leader.inclination) == approx(inclination, abs=0.05)
    with pytest.raises(jaxsk.InputError, match=r"holds 2 orbits, such as 'TESTSAT 1 \(99123\)'"):
        jaxsk.orbit_from_file("orbit.txt", "1 h")


def test_a_leader_from_a_file_is_the_one_from_its_state():
    by_state = {"position": [f"{x} km" for x in STATE[:3]], "frame": "EME2000"}
    by_state["velocity"] = [f"{x} km/s" for x in STATE[3:]]
    systems = [
        jaxsk.load("leo-formation", set={"system.leader": leader, "system.epoch": epoch}).system
        for leader, epoch in (({"file": saved(ONE_STATE["opm"])}, None), (by_state, DATE))
    ]
    assert systems[0].epoch == systems[1].epoch == EPOCH
    assert systems[0].path(8e4).state == approx(systems[1].path(8e4).state, abs=1e-4)


@pytest.fixture(scope="module")
def flown():
    """Four hours in the usual field, a record a minute, with a burn of 0.5 m/s half way."""
    leader = jaxsk.Leader(position=1e3 * np.array(STATE[:3]), velocity=1e3 * np.array(STATE[3:]))
    system = jaxsk.earth_orbit(leader, "4 h", epoch=DATE, gravity=jaxsk.Gravity(8))
    kick = jaxsk.Kick(delta_v=["0 m/s", "0.4 m/s", "0.3 m/s"], first="2 h")
    run = jaxsk.Run("4 h", sample_time="60 s")
    scenario = jaxsk.Scenario(system, jaxsk.FixedPoint(), Push(), run, disturbances=[kick])
    return scenario, jaxsk.simulate(scenario, history=True).history


def in_frame(text, frame):
    lines = text.replace("REF_FRAME = ICRF", f"REF_FRAME = {frame}").split("\n")
    for row, line in enumerate(lines):
        if line.startswith("2027"):
            date, *state = line.split()
            dates = np.repeat(epochs.from_dates([date], "TDB"), 6)
            matrix = to_icrf(frame.rstrip("0123456789-"), dates, np.eye(6)).T
            lines[row] = " ".join(
                [date, *map(str, np.linalg.solve(matrix, np.array(state, float)))]
            )
    return "\n".join(lines)


@pytest.mark.slow_except("ITRF")
@pytest.mark.parametrize("frame", ["ICRF3", "TEME", "TOD", "ITRF2020", "spk"])
def test_a_table_is_followed_for_the_price_of_its_burn(flown, frame):
    jaxsk.write_oem("run.oem", *flown)
    segments = read_trajectory("run.oem")
    name = "table.bsp" if frame == "spk" else saved(in_frame(Path("run.oem").read_text(), frame))
    if frame == "spk":
        spice = pytest.importorskip("spiceypy")
        handle = spice.spkopn(name, "table", 0)
        for x in segments:
            table = len(x.epochs), x.states, x.epochs
            spice.spkw13(handle, -99, 399, "J2000", x.start, x.stop, "coast", 7, *table)
        spice.spkcls(handle)
    with warnings.catch_warnings(action="error"):
        scenario = following(name)
    result = jaxsk.simulate(scenario, history=True)
    assert scenario.system.planned_burns.ravel() == approx([0, 0.4, 0.3], abs=1e-4)
    assert result.metrics["delta_v_m_s"] == approx(0.5, abs=0.005)
    assert result.metrics["max_error_km"] < 1e-3
    jaxsk.write_oem("again.oem", scenario, result.history)
    before, after = read_trajectory("again.oem")
    assert before.states[-1] == approx(segments[0].states[-1], abs=1e-3)
    assert after.states[0, 3:] - before.states[-1, 3:] == approx(
        segments[1].states[0, 3:] - segments[0].states[-1, 3:], abs=1e-7
    )


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (TLE.replace("97.6000", "97.6001"), "lines 2 and 3: fail their checksum"),
        (TLE.replace("  ", " "), "not in a TLE's 69 columns"),
        (TLE[:-70], "not the lines 1 and 2"),
        (keywords("OMM", ELEMENTS | {"MEAN_ELEMENT_THEORY": "DSST"}), "elements for 'DSST'"),
        (keywords("OMM", ELEMENTS | {"EPHEMERIS_TYPE": 4}), "SGP4-XP"),
        (keywords("OMM", ELEMENTS | {"INCLINATION": "1.7 [rad]"}), "INCLINATION: must be in deg"),
        (keywords("OMM", ELEMENTS | {"MEAN_MOTION": 19}), "SGP4 fails"),
        (keywords("OMM", ELEMENTS)[:-14], "BSTAR: is missing"),
        (json.dumps([ELEMENTS])[:-3], "not a JSON list"),
        (keywords("OMM", ELEMENTS | {"MEAN_MOTION": 1.0027, "INCLINATION": 0.03}), "geostationary"),
        (keywords("OPM", OPM | {"REF_FRAME": "RTN"}), "the frame 'RTN' is not supported"),
        (keywords("OPM", OPM | {"X_DOT": 11}), "escape path; check its units"),
        (keywords("OPM", OPM | {"Y": "3,2,1"}), "Y: '3,2,1' is not a number"),
        (STK.replace("PosVel", "Pos"), "holds 'EphemerisTimePos', which is not read"),
        (STK.replace("Points 1", "Points 5"), "is 5, but there are 1"),
        (STK.replace("J2000", "B1950"), "CoordinateSystem: is 'B1950'"),
        (STK[:-14], "truncated"),
        (ONE_STATE["gmat"].replace("EarthMJ2000Eq", "Mine"), "a coordinate system of your own"),
        (ONE_STATE["plain"], "does not say its frame"),
        (ONE_STATE["plain"].replace(DATE + "Z", "3/2/2027 4:05"), "column 'epoch': .* not a date"),
        ("epoch,x,y,z\n2027-01-01,1,2,3\n", "has no column 'vx'"),
        ("#dP2027  2  3  0  0  0.00000000      97\n", "is an SP3 file, which is not read"),
        ("CCSDS_CDM_VERS = 1.0\n", "is a CCSDS CDM, which is not read"),
        ("Create Spacecraft Sat;\n", "is a script of GMAT"),
        ("<!DOCTYPE html><title>404</title>", "is a web page"),
        ("some notes\n", "give a TLE, an OMM"),
    ],
    ids=lambda x: x[:30],
)
def test_a_bad_file_is_named_with_its_cause(text, message):
    with pytest.raises(jaxsk.InputError, match=f"orbit.txt: .*{message}"):
        following(saved(text))


def test_a_state_cannot_be_moved_to_another_epoch():
    with pytest.raises(jaxsk.InputError, match="leave the epoch out"):
        following(saved(ONE_STATE["opm"]), **{"system.epoch": "2027-03-01"})


def test_a_binary_file_that_is_not_what_its_name_says_is_refused():
    pytest.importorskip("spiceypy")
    with zipfile.ZipFile("huge.xlsx", "w", zipfile.ZIP_DEFLATED) as archive:
        archive.writestr("sheet", bytes(60_000_000))
    refusals = {"a.bsp": "readable SPK", "a.xlsx": "readable workbook", "a.xls": "Excel 97"}
    for name, message in (refusals | {"huge.xlsx": "unpacks to over 50 MB"}).items():
        with pytest.raises(jaxsk.InputError, match=f"{name}: .*{message}"):
            read_trajectory(name if Path(name).exists() else saved(TLE, name))


SHORT = ["--set", "run.duration=2 h", "--set", "run.score_from=none"]


@pytest.mark.slow
def test_cases_in_a_workbook_vary_the_orbit_as_settings_do(cli):
    headings = [
        "name",
        "system.leader.inclination [deg]",
        "reference.radius",
        "spacecraft.magnitude_error",
    ]
    rows = [["a", 97.4, "100 m", 0.02], ["b", 51.6, "300\xa0m", 0.05], ["c", 97.4, "100 m", 0.1]]
    book = workbook("cases.xlsx", [["Notes of 2027"]], [headings, *rows], [[1]])
    book.worksheets[1]["D3"].number_format = "0%"
    book.save("cases.xlsx")
    done = cli("evaluate", "leo-formation", *SHORT, "--cases", "cases.xlsx", "--out", "out")
    assert done.status == 0 and "only its sheet 'Sheet1' is read" in done.err
    runs = np.load("out/runs.npz")
    assert runs["system.leader.inclination [rad]"] == approx(np.radians([97.4, 51.6, 97.4]))
    keys = ["system.leader.inclination=51.6 deg", "reference.radius=300 m", f"{headings[3]}=5 %"]
    alone = [word for key in keys for word in ("--set", key)]
    for words in (alone, ["--cases", "out/runs.csv"]):
        run = cli("simulate", "leo-formation", *SHORT, *words, "--index", 1, "--json").json
        assert run["metrics"]["delta_v_m_s"] == approx(runs["delta_v_m_s"][1], rel=1e-9)


@pytest.mark.slow
def test_a_grid_of_longitudes_resumes_and_replays(tmp_path):
    scenario = jaxsk.load("geo-electric", set={"run.duration": "20 d"})
    grid = {"reference.longitude": ["30 deg", "120 deg"]}
    store = jaxsk.Checkpoint(tmp_path / "store")
    batch, again = (jaxsk.evaluate(scenario, 2, grid=grid, store=store) for _ in range(2))
    fuel = batch.metrics["delta_v_m_s"]
    assert again.metrics["delta_v_m_s"].tolist() == fuel.tolist() and again.compile_s == 0
    other = jaxsk.load(
        "geo-electric", set={"run.duration": "20 d", "reference.longitude": "120 deg"}
    )
    alone = jaxsk.simulate(other.replace(navigation=scenario.navigation), index=1)
    assert batch.replay(3).metrics["delta_v_m_s"] == approx(fuel[3], rel=1e-9)
    assert alone.metrics["delta_v_m_s"] == approx(fuel[3], rel=1e-9)
    assert abs(fuel[3] / fuel[1] - 1) > 1e-3


@pytest.mark.slow
def test_cases_vary_a_halo_and_one_part_of_a_vector():
    halo = jaxsk.load("halo-l1", set={"run.duration": "60 d"})
    batch = jaxsk.evaluate(halo, cases={"reference.amplitude_z [km]": [1e5, 2e5]})
    heights = [np.abs(batch.replay(row).history.reference_km[:, 2]).max() for row in range(2)]
    assert heights[1] / heights[0] == approx(2, rel=0.1)
    helix = {"kind": "relative-elements", "eccentricity_vector": ["0 m", "100 m"]}
    pair = jaxsk.load("leo-formation", set={"reference": helix})
    batch = jaxsk.evaluate(pair, cases={"reference.inclination_vector.y [m]": [50.0]})
    swings = np.ptp(batch.replay(0).history.reference_km, axis=0)
    assert swings == approx([0.2, 0.4, 0.1], rel=0.02)


def test_a_case_with_no_orbit_is_named_and_a_replaced_reference_has_no_keys():
    scenario = jaxsk.load("leo-formation", set={"run.duration": "5 h"})
    with pytest.raises(jaxsk.InputError, match=r"the cases: system\.leader\.altitude: puts"):
        jaxsk.evaluate(scenario, cases={"system.leader.altitude [km]": [50]})
    with pytest.raises(jaxsk.InputError, match="over the limit of 1,000"):
        jaxsk.evaluate(scenario, cases={"reference.radius [m]": 1 + np.arange(1001.0)})
    with pytest.raises(jaxsk.InputError, match="unknown value"):
        jaxsk.evaluate(
            scenario.replace(reference=jaxsk.FixedPoint()), cases={"reference.radius": [1]}
        )
