"""Catalogues of sources, as people save them."""

import pytest
from astropy.table import Table

from nemo_reco import InputError
from nemo_reco.io.catalogue import place_of, read_catalogue

NAMES, RA, DEC = ["Crab Nebula", "3C 273"], [83.6329, 187.2779], [22.0144, -0.5025]
FORMS = {
    "plain": "name,ra,dec\nCrab Nebula,83.6329,22.0144\n3C 273,187.2779,-0.5025\n",
    "spreadsheet": "\ufeffMy sources: RA and Dec;;\r\n\r\nSource;RA (deg);Dec (deg)\r\n"
    "Crab Nebula;83,6329;22,0144\r\n;;\r\n3C 273;187,2779;−0,5025\r\n",
    "colons": "Blazar\tz\tRAJ2000\tDEJ2000\n\t\th:m:s\td:m:s\n---\t-\t---\t---\n"
    "Crab Nebula\t0\t05:34:31.9\t+22:00:52\n3C 273\t\t12:29:06.7\t-00:30:09\n",
    "blanks": "# ra and dec are J2000\n# name ra dec\nCrab Nebula 05 34 31.9 +22 00 52\n"
    "3C 273   12 29 06.7  -00 30 09\n",
    "spaced": "name RA [deg] Dec [deg]\nCrab Nebula 83.6329 22.0144\n3C 273 187.2779 -0.5025",
    "marks": "Declination,Right Ascension,Object\n+22° 00′ 52″,05h 34m 31.9s,Crab Nebula\n"
    "-0°30'09\",12h29m06.7s,3C 273\n",
    "units": "|name|ra_hours|dec_rad|\n|---|---|---|\n|Crab Nebula|5.575527|0.384224|\n"
    "|3C 273|12.485193|-0.00877|\n",
}


def check(path):
    names, ra, dec = zip(*read_catalogue(path), strict=True)
    assert list(names) == NAMES
    assert [*ra, *dec] == pytest.approx(RA + DEC, abs=1e-4)


@pytest.mark.parametrize("form", FORMS)
def test_a_text_gives_the_same_places_in_any_form(form, tmp_path):
    (tmp_path / "sources.csv").write_text(FORMS[form], encoding="utf-8")
    check(tmp_path / "sources.csv")


@pytest.mark.parametrize("name", ["a.fits", "a.ecsv", "a.vot"])
def test_astropys_tables_are_read(name, tmp_path):
    table = Table({"Source_Name": NAMES, "RAJ2000": RA, "DEJ2000": DEC}, units={"RAJ2000": "deg"})
    table.write(tmp_path / name, format="votable" if "vot" in name else None)
    check(tmp_path / name)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("Crab,83.6,22.0", "no line names"),
        ("name,glon,glat\nCrab,184.6,-5.8", "no line names"),
        ("name,ra_b1950,dec_b1950\nCrab,82.9,22.0", "no line names"),
        ("name,RAh,RAm,DEd,DEm\nCrab,5,34,22,0", "give no place"),
        ("name,ra,dec\n", "lists no source"),
        ("name,ra,dec\nCrab,,\nVela,128,-45", "line 2.*not an angle"),
        ("name,ra (deg),dec (deg)\nCrab,,\nVela,128,-45", "line 2.*not an angle"),
        ("name,ra,dec\nVela,128,-45\nCrab,83,63,22,01", "line 3.*5 values"),
        ("name ra dec\nCrab 05 34 +22 00", "line 2.*5 values"),
        ("name,ra,dec\nCrab,22.0,183.6", "not a place on the sky"),
        ("name,ra (deg),dec (deg)\nCrab,05:34:32,22:00:52", "looks like hours"),
        ("name,ra,dec\nCrab,nan,22", "not a place on the sky"),
        ("name,ra,dec\nCrab,25:00:00,10", "not an angle"),
    ],
)
def test_what_is_unclear_is_refused(text, message, tmp_path):
    (tmp_path / "sources.csv").write_text(text)
    with pytest.raises(InputError, match=message):
        read_catalogue(tmp_path / "sources.csv")


@pytest.mark.parametrize(
    "given",
    ["83.5,-22.5", " 83.5  −22.5", "83,5;-22,5", "8.35e1,-2.25E+1", "5:34,-22:30", (83.5, -22.5)],
)
def test_one_place_as_it_is_typed(given):
    assert place_of(given)[1:] == pytest.approx((83.5, -22.5))
