"""Small files written in the manner of operators' and portals' exports. All values are invented."""

import numpy as np
import pandas as pd
import pytest

STARTS = pd.date_range("2023-01-12", periods=96, freq="30min")
VALUES = [round(5 + (step * 7 % 11) + step / 100, 2) for step in range(96)]


def export(header, *templates):
    """Half hour number `n` runs from `s` to `e`. Its load is `v`, or `c` with a decimal comma."""
    rows = [
        template.format(
            s=start,
            e=start + pd.Timedelta("30min"),
            n=step % 48 + 1,
            h=step % 48 // 2 + 1,
            half=step % 2 + 1,
            v=value,
            c=str(value).replace(".", ","),
            x=step % 5 + 0.5,
            unix=start.value // 10**9,
            serial=f"{(start - pd.Timestamp('1899-12-30')) / pd.Timedelta('1D'):.5f}",
        )
        for step, (start, value) in enumerate(zip(STARTS, VALUES, strict=True))
        for template in templates
    ]
    return "\n".join([header, *rows]) + "\n"


@pytest.mark.parametrize(
    ("lines", "series", "unit", "zone"),
    [
        (["SETTLEMENT_DATE,SETTLEMENT_PERIOD,DEMAND,EMBEDDED_WIND_GENERATION,IFA_FLOW",
          "{s:%d-%b-%Y},{n},{v},{x},{x}"], "DEMAND", None, None),
        (["LCLid,stdorToU,DateTime,KWH/hh (per half hour) ",
          "MAC01,Std,{s}.0000000, {v} "], "MAC01", "kWh", None),
        (["Consumption (kWh), Start, End",
          "{v}, {s:%FT%T}+00:00, {e:%FT%T}+00:00"], "Consumption (kWh)", "kWh", "UTC"),
        (["Datum;Zeit von;Zeit bis;Verbrauch [kWh];Außentemperatur;Strompreis",
          "{s:%d.%m.%Y};{s:%T};{e:%T};{c};1,5;2"], "Verbrauch [kWh]", "kWh", None),
        (["Datum;Uhrzeit;Wert;Einheit;Status",
          "{s:%d.%m.%y};{s:%H:%M} - {e:%H:%M};{c};kW;W"], "Wert", "kW", None),
        (["Datum;Uhrzeit;Last", "{s:%d.%m.%Y};{e:%H:%M};{c}"], "Last", None, None),
        (["Périmètre;Nature;Date;Heures;Consommation;Prévision J-1;Fioul;Eolien",
          "France;Réel;{s:%F};{s:%H:%M};{v};{x};{x};{x}"], "Consommation", None, None),
        (["CUPS;Fecha;Hora;Consumo_kWh;Energia_vertida_kWh;Metodo",
          "ES01;{s:%Y/%m/%d};{s:%H:%M};{c};0;R"], "ES01", "kWh", None),
        (["Data;Ora;Prelievo (kWh);Immissione (kWh)",
          "{s:%d} gennaio {s:%Y};{s:%H.%M};{c};0"], "Prelievo (kWh)", "kWh", None),
        (["Data;Godzina;Zużycie;Cena", "{s:%Y%m%d};{s:%H%M};{c};3"], "Zużycie", None, None),
        (["HourUTC;HourDK;PriceArea;Forbrug MWh", "{s:%F %R};{e:%F %R};DK1;{c}"], "DK1", "MWh", "UTC"),
        (["Van (datum);Van (tijdstip);Tot (datum);Tot (tijdstip);EAN-code;Register;Volume;Eenheid",
          '{s:%d-%m-%Y};{s:%T};{e:%d-%m-%Y};{e:%T};="0541";Afname Dag;{c};kWh',
          '{s:%d-%m-%Y};{s:%T};{e:%d-%m-%Y};{e:%T};="0541";Injectie Dag;1,5;kWh'], "0541", "kWh", None),
        (["MPRN,Meter Serial Number,Read Value,Read Type,Read Date and End Time",
          "1001,77,{v},Active Import Interval (kW),{e:%d-%m-%Y %R}",
          "1001,77,{x},Active Export Interval (kW),{e:%d-%m-%Y %R}"], "1001", "kW", None),
        (["ESIID,USAGE_DATE,REVISION_DATE,USAGE_START_TIME,USAGE_END_TIME,USAGE_KWH,ESTIMATED_ACTUAL,CONSUMPTION_SURPLUSGENERATION",
          "'0104,{s:%m/%d/%Y},{e:%m/%d/%Y} 07:{n:02}:11,{s:%R},{e:%R},{v},A,Consumption",
          "'0104,{s:%m/%d/%Y},{e:%m/%d/%Y} 07:{n:02}:11,{s:%R},{e:%R},{x},A,Surplus Generation"],
         "0104", "kWh", None),
        (['"MTU (CET/CEST)","Area","Actual Total Load (MW)","Day-ahead Total Load Forecast (MW)"',
          '"{s:%d/%m/%Y %R} - {e:%d/%m/%Y %R}","BZN|BE","{v}","{x}"'], "BZN|BE", "MW", "Europe/Berlin"),
        (["datetime_beginning_utc,datetime_beginning_ept,nerc_region,zone,load_area,mw,is_verified",
          "{s:%-m/%-d/%Y %-I:%M:%S %p},{e:%-m/%-d/%Y %-I:%M:%S %p},RFC,RFC,RFC,{v},True"],
         "RFC", "MW", "UTC"),
        (["DeliveryDate,DeliveryHour,DeliveryInterval,Load,DSTFlag",
          "{s:%m/%d/%Y},{h},{half},{v},N"], "Load", None, None),
        (["Jahr;Monat;Tag;Stunde;Minute;Leistung", "{s:%Y;%-m;%-d;%-H;%-M};{c}"], "Leistung", None, None),
        (["time,power,voltage,T_out", "{unix},{v},230,{x}"], "power", None, "UTC"),
        (["Date,kWh", "{serial},{v}"], "kWh", "kWh", None),
        (["timestamp,load", "{s:%Y%m%d%H%M},{v}"], "load", None, None),
        (["when,load", '"{s:%A, %B %-d, %Y %-I:%M %p} PST",{v}'], "load", None, "America/Los_Angeles"),
        (["when,load", "{s:%F %R}-{e:%R},{v}"], "load", None, None),
        (["when,load", "{s:%FT%R}+01:00[Europe/Paris],{v}"], "load", None, "Europe/Paris"),
        (["when,load", "{s:%F %R}:07,{v}"], "load", None, None),
        (["time,variable,value", "{s},load,{v}", "{s},temperature,{x}"], "value", None, None),
        (["time,building,type,value", "{s},Solar Street 5,Office,{v}"], "Solar Street 5", None, None),
        (["time,value,uom", "{s},{v},kWh", "{s},{x},kVArh"], "value", "kWh", None),
        (["time,Hall,Status,Gas (kWh),Status", "{s},{v},ok,{x},ok"], "Hall", None, None),
        (["Site: north, 12 kWp\nUnit: kWh\nTime zone: Europe/Oslo\n\nDate Time,Hall",
          "{s},{v}"], "Hall", "kWh", "Europe/Oslo"),
        (["日時,使用量", "{s:%Y}年{s:%-m}月{s:%-d}日 {s:%R},{v}"], "使用量", None, None),
        (["Date Time Load", "{s:%F %R} {v}"], "Load", None, None),
        (['"Time","Load\n(kW)"', "{s},{v}"], "Load (kW)", "kW", None),
        (["", "{s},{v}"], "load", None, None),
    ],
)  # fmt: skip
def test_an_export_reads_without_flags(read, lines, series, unit, zone):
    panel = read(export(*lines))
    assert (panel.series, panel.unit, panel.grid.timezone) == ((series,), unit, zone)
    assert (panel.grid.label(0)[:16], panel.grid.steps_per_day) == ("2023-01-12T00:00", 48)
    np.testing.assert_array_equal(panel.load[0], np.float32(VALUES))


@pytest.mark.parametrize(
    "name",
    ["Temp", "T (°C)", "température", "Lufttemperatur", "precio", "prijs", "EUR/MWh",
     "Feiertag", "is_holiday", "PV", "Erzeugung", "produzione", "load_forecast", "Lastprognose",
     "row", "ID", "postcode", "weekday"],
)  # fmt: skip
def test_what_is_no_meter_is_left_out_and_named(read, name):
    panel = read(export(f"time,north,Power House,{name}", "{s},{v},{v},{x}"))
    assert panel.series == ("north", "Power House")
    assert name in str(panel.notes[0])


def test_flags_name_the_columns(read):
    content = export("made,at,who,a,b", "{e},{s},7,{v},{x}", "{e},{s},8,{x},{v}")
    panel = read(content, time_column="AT", series_column="who", load_columns=["b"], past_covariates=["a"])
    assert (panel.series, panel.grid.label(0)) == (("7", "8"), "2023-01-12T00:00:00")
    np.testing.assert_array_equal([panel.load[1], panel.covariates[0].values[0]], np.float32([VALUES] * 2))


def test_two_columns_name_a_meter_where_one_does_not(read):
    content = export(
        "site,circuit,time,kW", "x,lights,{s},{v}", "x,lifts,{s},{x}", "y,lights,{s},1", "z,lifts,{s},1"
    )
    assert read(content).series == ("x/lights", "x/lifts", "y/lights", "z/lifts")


def test_channels_are_added_up_only_where_they_are_parts_of_one_supply(read):
    apart = read(export("time,variable,value", "{s},north load,{v}", "{s},south load,{x}", "{s},price,{x}"))
    assert apart.series == ("north load", "south load")
    tariffs = "time,register,kWh\n" + "".join(
        f"{start},Import {'day' if 7 <= start.hour < 22 else 'night'},{value}\n"
        for start, value in zip(STARTS, VALUES, strict=True)
    )
    np.testing.assert_array_equal(read(tariffs).load, np.float32([VALUES]))


def test_a_channel_can_be_a_covariate(read):
    panel = read(export("time,variable,value", "{s},load,{x}", "{s},temp,{v}"), future_covariates=["temp"])
    np.testing.assert_array_equal(panel.covariates[0].values, np.float32([VALUES]))


def test_rows_in_other_units_are_converted_or_refused(read, refusal):
    content = export("time,meter,value,unit", "{s},a,2,kWh", "{s},b,2,kWh", "{s},c,2,Wh")
    assert read(content).load[:, 0].tolist() == pytest.approx([2, 2, 0.002])
    assert "line 4: 'kW' cannot be converted to kWh" in refusal(content.replace(",Wh", ",kW"))


def test_a_rows_number_is_no_meter_even_in_a_file_written_twice(read):
    header = "id,zone_id,date," + ",".join(f"h{hour}" for hour in range(1, 25))
    rows = [f"{row},{row % 2 + 7},2021-01-{13 + row // 2}" + ",1" * 24 for row in range(6)]
    assert read("\n".join([header, *rows, *rows])).series == ("7", "8")


@pytest.mark.parametrize(
    ("header", "meters"),
    [("m1,m3,m2", "m1,m3,m2"), ("CO1,CO2,CO3", "CO1,CO2,CO3"), ("a,b,m3", "a,b,m3"), ("a,temp1,temp2", "a")],
)
def test_a_name_in_a_numbered_row_of_meters_is_a_meter(read, header, meters):
    rows = "".join(f"2021-01-13 0{hour}:00,1,2,3\n" for hour in range(4))
    assert list(read(f"time,{header}\n{rows}").series) == meters.split(",")
