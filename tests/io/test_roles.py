"""Files give the right values in the right roles."""

import gzip
import json
import re
import shlex
import warnings

import numpy as np
import pandas as pd
import pytest

import torch_bamifun as bf
from torch_bamifun.cli.main import main
from torch_bamifun.io.reading import cell_options, read_covariates

SHEET = "sample,subject,day\nS1,A,0\nS2,A,7\nS3,B,0\nS4,B,7\n"
COUNTS = "taxon\tS1\tS2\tS3\tS4\nx\t12\t3\t7\t1\ny\t2\t30\t6\t4\n"
LEVELS = "#mpa\nclade_name\tS1\tS2\tS3\tS4\n" + "".join(
    f"{name}\t{a}\t{b}\t{a}\t{b}\n"
    for name, a, b in [
        ("k__K", 100, 100),
        ("k__K|p__A", 60, 30),
        ("k__K|p__B", 40, 70),
        ("k__K|p__A|s__a", 35, 10),
        ("k__K|p__A|s__b", 25, 20),
        ("k__K|p__B|s__c", 40, 70),
    ]
)
QIIME = (
    "sample-id\tsubject\tday\tsample\tsite\tsex\n#q2:types\tcategorical\tnumeric\tcategorical\tcategorical\tcategorical\n"
    "#remark\nS1\tA\t0\tstool\t1\tf\nS2\tA\t7\tstool\t1\nS3\tB\t0\tstool\t3\trestricted access\nS4\tB\t7\tstool\t3\n"
)
BIOM = {
    "id": "x",
    "type": "OTU table",
    "matrix_type": "dense",
    "matrix_element_type": "int",
    "shape": [2, 4],
    "date": "2021-01-01",
}
BIOM |= {
    "generated_by": "x",
    "rows": {"1": {"id": "x", "metadata": None}, "2": {"id": "y", "metadata": None}},
    "data": [[1, 2, 3, 4]] * 2,
}
BIOM["columns"] = [{"id": f"S{n + 1}", "metadata": {"subject": "AABB"[n], "day": 7 * (n % 2)}} for n in range(4)]
RESTARTS = "arm,subject,week0,week1\n1,1,40,38\n1,2,55,51\n2,1,22,25\n2,2,61,60\n"
TWO_TESTS = "subject,time,{},value\nA,0,Na,140\nA,1,Cr,0.9\nA,2,Na,138\nB,0,Cr,1.2\nB,1.5,Na,143\n"
BLANKS = "taxon\tS1\tS2\tS3\tS4\nx\t12\t\t7\t\ny\t\t30\t1\t4\n"
CODES = "subject,time,value\nA,0,5.1\nA,1,-999.0\nA,2,5.4\nB,0,6.0\nB,1,-999.00\n"
ADAM = "USUBJID,N,AVAL,DTYPE,ANL01FL,ABLFL\nA,0,1,,,Y\nA,4,2,,Y,\nA,8,3,LOCF,Y,\nB,4,4,,Y,\nB,4,5,,,\n"
SPLIT = list(pd.to_datetime([f"2021-{m}-1 {h}:00" for m in (1, 2) for h in (0, 12)]))
PARTS = "id,year,month,day,hour,y\n" + "".join(f"A,2021,{t.month},1,{t.hour},{t.hour * t.month}\n" for t in SPLIT)
VISITS = "id,visit,y\nA,Screening,1\nA,Baseline,2\nA,Week 4,3\nA,END OF STUDY,4\n"
MONITOR = (
    "Timestamp (UTC),y\n,200\n2021-05-06T08:00,310\n2021-05-06T08:05,High\n2021-05-06T08:10,Low\n2021-05-06T08:15,310\n"
)
WELLS = "time,A1,B1\n0,0.1,0.2\n1,0.3,0.5\n2,0.4,0.9\n3,0.8,1\n"
POSITIONS = "id,seq,test,pos,t,value\n" + "".join(
    f"{who},{n},bp,{['up', 'flat'][n % 2]},{n // 2},{n * n}\n" for who in "AB" for n in range(4)
)
LIMITS = "id,t,{0},y\n" + "".join(
    f"{who},{n},{{{n + 1}}},{value}\n" for who in "AB" for n, value in enumerate((0.5, 7, 4, 9))
)
UNITS = "id,t,unit,y\nA,0,mg,139\nA,1,mg,142\nB,0,mmol,{}\nB,1,mmol,{}\n"
CHARTS = "{},CHARTTIME,y,note\n" + "".join(f"{who},2021-03-0{n} 08:00,{n * who},ok\n" for who in (7, 8) for n in (1, 2))
MEASURES = "time,type,value\n" + "".join(f"08:0{n},{own},{n * n}\n" for n in range(4) for own in ("hr", "steps"))


def hours(*numbers):
    return list(pd.to_timedelta(numbers, unit="h"))


RIGHT = {  # the file, the keywords, the distinct values of some columns, and words of a note
    "codes by value": (CODES, {"missing": -999}, {"value": [5.1, 5.4, 6.0]}, "2 values .* as missing"),
    "months by name": (
        "id,year,month,value\nA,2020,Jan,1\nA,2020,September,2\n",
        {},
        {"time": list(pd.to_datetime(["2020-01-01", "2020-09-01"]))},
        "together as the time",
    ),
    "files joined end to end": ("id,t,value\nA,0,1.5\nid,t,value\nB,1,2\n", {}, {"value": [1.5, 2]}, "header again"),
    "one unit in the cells": (
        "id,t,value\nA,0,21.5 kg/m2\nA,1,NA\nA,2,<15 kg/m2\nA,3,High\n",
        {"above": {"High": 60}},
        {"value": [15, 21.5, 60], "censored": [-1, 0, 1]},
        "without their unit, 'kg/m2'",
    ),
    "a unit or an answer for each feature": (
        "id,t,weight,height,ill\nA,0,3.5 kg,51 cm,TRUE\nA,1,4 kg,NA,FALSE\n",
        {"features": "weight:ill"},
        {"value": [0, 1, 3.5, 4, 51]},
        "'kg'.*'cm'.*true .* as 1",
    ),
    "a far code": (CODES, {}, {}, "-999 occurs 2 times"),
    "levels": (
        LEVELS,
        {"metadata": SHEET},
        {"feature": ["k__K|p__A|s__a", "k__K|p__A|s__b", "k__K|p__B|s__c"]},
        "finest",
    ),
    "a chosen level": (
        LEVELS,
        {"metadata": SHEET, "taxon_level": "phylum"},
        {"feature": ["k__K|p__A", "k__K|p__B"]},
        "",
    ),
    "a depth": (COUNTS + "total_reads\t20\t40\t20\t9\n", {"metadata": SHEET}, {"feature": ["x", "y"]}, "total_reads"),
    "an unnamed total": ("id,time,a,all,b\n1,0,1,3,2\n1,1,2,7,5\n", {}, {"feature": ["a", "b"]}, "'all', as the total"),
    "blanks as zeros": (BLANKS, {"metadata": SHEET, "blank_zero": True}, {"value": [0, 1, 4, 7, 12, 30]}, ""),
    "a year and a day": (
        COUNTS,
        {"metadata": "sample,patient,year,study_day\nS1,A,2020,0\nS2,A,2020,7\nS3,B,2021,0\nS4,B,2021,7\n"},
        {"time": [0, 7]},
        "'patient' as the subject, 'study_day' as the time",
    ),
    "QIIME 2": (COUNTS, {"metadata": QIIME}, {"subject": ["A", "B"], "time": [0, 7]}, ""),
    "two columns of ids": (RESTARTS, {"subject": ["arm", "subject"]}, {"subject": ["1/1", "1/2", "2/1", "2/2"]}, ""),
    "a date and a time": (
        "id,Date,Time,kg\nA,2021-03-01,08:00,70\nA,2021-04-20,07:30,68\n",
        {},
        {"time": list(pd.to_datetime(["2021-03-01 08:00", "2021-04-20 07:30"]))},
        "together",
    ),
    "enrolment": ("id,date,week0,week4\nA,2021-03-01,5,6\nB,2021-03-09,6,\n", {}, {"time": [0, 4]}, "not used: 'date'"),
    "baseline": ("id,baseline,week4,week8\nA,5,6,7\nB,5,,8\n", {}, {"time": [0, 4, 8]}, "'baseline' as time 0"),
    "doses": (
        "ID,TIME,DV,MDV\n1,0,0,1\n1,2,14.2,0\n2,0,0,1\n2,3,9,0\n",
        {"value": "DV"},
        {"value": [9, 14.2]},
        "2 rows",
    ),
    "counters": (
        "id,day,row,age,crp\nA,0,91,31,2\nA,7,92,31,3\nB,0,93,44,8\nB,7,94,44,6\n",
        {},
        {},
        "'row' count.*'age' are constant",
    ),
    "minutes": ("SEQN,MIN999,MIN1000,MIN1001\n1,0,12,40\n2,5,0,0\n", {}, {"time": [999, 1000, 1001]}, ""),
    "months": ("id,Jan 2021,Feb 2021\n1,0,12\n2,5,0\n", {}, {"time": list(pd.to_datetime(["2021-01", "2021-02"]))}, ""),
    "labels": (
        "id,visit,y\nA,Baseline,1\nA,Week 4,2\nA,Week 12,3\n",
        {"time": "visit"},
        {"time": [0, 4, 12]},
        "labels",
    ),
    "REDCap": (
        "id,event,y\n1,month_0_arm_1,7\n1,month_6_arm_1,6\n2,month_0_arm_2,8\n",
        {"time": "event"},
        {"time": [0, 6]},
        "",
    ),
    "two measures": (
        "id,bp_v1,kg_v1,bp_v2,kg_v2\nA,120,70,118,69\n",
        {},
        {"feature": ["bp", "kg"], "time": [1, 2]},
        "",
    ),
    "a device": (
        "Report,Made on,3/25/21,by,staff\np 1,1/1/01,,,\n"
        "Meter Timestamp,Type,Glucose,Scan,Notes\n3/21/21 12:10,0,110,,\n3/21/21 12:15,0,115,,\n",
        {"time": "Meter Timestamp", "value": "Glucose"},
        {"subject": ["data"], "value": [110, 115]},
        "one subject",
    ),
    "mothur": (
        "label\tGroup\tnumOtus\tOtu1\tOtu2\n" + "".join(f"0.03\tS{n}\t2\t5\t9\n" for n in range(1, 5)),
        {"metadata": SHEET},
        {"feature": ["Otu1", "Otu2"]},
        "",
    ),
    "BIOM's own metadata": (json.dumps(BIOM), {}, {"subject": ["A", "B"], "feature": ["x", "y"], "time": [0, 7]}, ""),
    "an empty column": ("id,day,kg,comment\nA,0,70,\nA,7,69,\n", {}, {"value": [69, 70]}, "not used: 'comment'"),
    "carried forward": (
        ADAM,
        {"time": "N", "value": "AVAL"},
        {"value": [1, 2, 4]},
        "'DTYPE' marks as derived.*'ANL01FL'",
    ),
    "unless they are wanted": (ADAM, {"time": "N", "value": "AVAL", "ignore": ["DTYPE"]}, {"value": [1, 2, 3, 4]}, ""),
    "derived, by another name": ("id,t,how,value\nA,0,seen,1\nA,1,Interpolated,2\n", {}, {"value": [1]}, "'how' marks"),
    "a flag for them": ("id,t,is_imputed,value\nA,0,FALSE,1\nA,1,TRUE,2\n", {}, {"value": [1]}, "as derived"),
    "dose rows": ("ID,TIME,AMT,DV\n1,0,20,0\n1,2,0,14\n1,9,5,0\n1,30,0,0\n", {}, {"time": [2, 30]}, "2 rows.*doses"),
    "a dose at a visit": ("ID,TIME,dose,DV\n1,0,20,3\n1,2,0,14\n", {"value": "DV"}, {"time": [0, 2]}, ""),
    "parts of a date": (PARTS, {}, {"time": SPLIT}, "together as the time"),
    "named parts": (PARTS.replace("year,month,day", "Y,M,D"), {"time": ["Y", "M", "D", "hour"]}, {"time": SPLIT}, ""),
    "study months and days": (
        "id,month,day,y\nA,0,0,5\nA,1,30,6\n",
        {"time": "day", "value": "y"},
        {"time": [0, 30]},
        "",
    ),
    "a code in one feature": (
        "id,t,a,b\n" + "".join(f"A,{n},{n % 5 if n % 4 else 99},{n * n}\n" for n in range(12)),
        {},
        {},
        "99 occurs 3.*of 'a'",
    ),
    "lineages": (
        "k__A;p__B,k__A;p__C,id,day,plate\n5,9,A,0,1\n7,2,A,7,2\n",
        {},
        {"feature": ["k__A;p__B", "k__A;p__C"]},
        "",
    ),
    "a code before shares": (
        "id,day,sex,a,b,c\nA,0,1,50,30,20\nB,0,0,10,60,30\n",
        {},
        {"feature": ["a", "b", "c"]},
        "",
    ),
    "serial dates": ("id,date,y\nA,44259,5\nA,44273,6\n", {}, {}, "44259 is 2021-03-04"),
    "a calendar": (
        "id,date,y\nA,2021-01-01,5\nA,2021-01-09,6\nB,2022-01-01,5\nB,2022-01-04,4\n",
        {},
        {},
        "--since-first",
    ),
    "named visits": (
        VISITS,
        {"time": "visit", "visits": {"screening": -2, "End of study": 30}},
        {"time": [-2, 0, 4, 30]},
        "",
    ),
    "named headers": ("id,pre,post\nA,1,2\n", {"visits": {"pre": 0, "post": 6}}, {"time": [0, 6]}, ""),
    "words for limits": (
        MONITOR,
        {"above": {"High": 400}, "below": {"LOW": 39.5}},
        {"value": [39.5, 310, 400], "censored": [-1, 0, 1]},
        "1 of 5 rows.*no time",
    ),
    "no id": ("id,t,y\nA,0,1\nA,1,2\n,2,3\nB,0,4\n", {}, {"value": [1, 2, 4]}, "1 of 4 rows.*no id"),
    "wells": (WELLS, {}, {"subject": ["A1", "B1"]}, "each column as a subject"),
    "columns as subjects": (
        WELLS.replace("A1,B1", "ann,bob"),
        {"columns": "subjects"},
        {"subject": ["ann", "bob"]},
        "",
    ),
    "columns as features": (WELLS, {"columns": "features"}, {"subject": ["data"], "feature": ["A1", "B1"]}, ""),
    "a dotted clock": (
        "Date;Time;y\n24/05/2021;10.00.00;2,5\n24/05/2021;11.05.00;3\n",
        {},
        {"time": list(pd.to_datetime(["2021-05-24 10:00", "2021-05-24 11:05"]))},
        "",
    ),
    "dotted dates": ("id;date;y\nA;13.05.21;2\n", {}, {"time": [pd.Timestamp("2021-05-13")]}, ""),
    "no name is quoted": (
        "Report,made,3/25/21,by,us,,\nANN,1/1/01,,,,,\nUnit,No,Unit Timestamp,Record Type,y,z,Notes\n"
        + "".join(f"s,Q,3/21/21 12:1{n},0,11{n * n},,\n" for n in range(3)),
        {},
        {"value": [110, 111, 114]},
        "^(?!.*ANN)Skipped 2 rows",
    ),
    "signs of limits": (LIMITS.format("op", *"<==="), {}, {"censored": [-1, 0]}, "2 values that 'op'.*2 lower"),
    "flags of limits": (LIMITS.format("CENS", *"1000"), {}, {"censored": [-1, 0], "value": [0.5, 4, 7, 9]}, "2 lower"),
    "the values give the side": (LIMITS.format("CENS", *"0001"), {"value": "y"}, {"censored": [0, 1]}, "2 upper"),
    "limits that are not wanted": (LIMITS.format("BLQ", *"1000"), {"ignore": "BLQ"}, {}, "^(?!.*detection)"),
    "a column of limits": (
        "id,t,BLQ,LLOQ,y\nA,0,Y,0.2,\nA,1,N,0.2,3\nA,2,N,0.2,5\n",
        {"value": "y"},
        {"censored": [-1, 0], "value": [0.2, 3, 5]},
        "",
    ),
    "a censored survival time": (
        "id,t,censored,y\nA,0,1,1\nA,1,1,1\nB,0,0,5\nB,1,0,6\n",
        {"value": "y"},
        {},
        "^(?!.*detection).*not used: 'censored'",
    ),
    "a derived measure": (
        "id,t,test,PARAMTYP,value\nA,0,kg,,70\nA,0,bmi,DERIVED,24\n",
        {"feature": "test"},
        {"feature": ["bmi", "kg"]},
        "",
    ),
    "days and clock times": ("id,day,time,y\nA,1,08:00,5\nA,2,08:00,6\n", {}, {"time": hours(32, 56)}, "together"),
    "days, hours and minutes": (
        "id,PAXDAY,H,M,y\nA,1,0,30,5\nA,2,6,0,6\n",
        {"time": ["PAXDAY", "H", "M"]},
        {"time": hours(24.5, 54)},
        "",
    ),
    "quarters": (
        "id,time,y\nA,2020Q4,1\nA,2021Q1,2\n",
        {},
        {"time": list(pd.to_datetime(["2020-10-01", "2021-01-01"]))},
        "",
    ),
    "months of years": ("id,time,y\nA,03/2021,1\n", {}, {"time": [pd.Timestamp("2021-03-01")]}, ""),
    "rows left out": ("id,t,y\nA,0,1\nMean,0,2\n", {"ignore": "id=mean"}, {"subject": ["A"]}, "1 of 2 rows"),
    "samples left out": (COUNTS, {"metadata": SHEET, "ignore": "subject=B"}, {"subject": ["A"]}, "2 of 4 rows"),
    "other names of roles": (CHARTS.format("HADM_ID"), {}, {"subject": ["7", "8"]}, "'CHARTTIME' as the time"),
    "an age for the time": (
        "child_id,age_days,cm\na,0,50\na,30,54\nb,0,49\nb,61,57\n",
        {"value": "cm"},
        {"time": [0, 30, 61]},
        "",
    ),
    "one person's measures": (MEASURES, {"feature": "type"}, {"subject": ["data"], "feature": ["hr", "steps"]}, ""),
    "provinces": (
        "land,part,0,1\nA,,1,2\nB,N,3,4\n",
        {"subject": ["land", "part"]},
        {"subject": ["A/", "B/N"]},
        "",
    ),
    "a plate's temperature": (
        "time,T 600,A1,A2,B1,B2\n" + "".join(f"{n},37,1,2,3,{n * n}\n" for n in range(4)),
        {},
        {"subject": ["A1", "A2", "B1", "B2"]},
        "not used: 'T 600'",
    ),
}
REFUSED = {
    "blanks": (BLANKS, {"metadata": SHEET}, "blanks and no zeros.*--blank-zero"),
    "specimens": (
        "id,t,specimen,value\nA,0,serum,4\nA,1,plasma,5\nA,2,serum,6\nA,3,serum,3\n",
        {},
        "--keep specimen=serum",
    ),
    "a zero for a limit": (LIMITS.format("BLQ", *"1000").replace("0.5", "0"), {}, "do not hold that limit"),
    "units that hardly differ": (UNITS.format(140, 143), {}, "several units in 'unit'"),
    "invalid rows": ("id,t,valid,y\nA,0,yes,1\nA,1,no,2\nA,2,yes,4\nA,3,yes,3\n", {}, "--keep valid=yes"),
    "a unit for each site": (UNITS.format(5.1, 5.6), {}, "several units.*--keep unit=mg"),
    "an id by no such name": (CHARTS.format("chick"), {}, "--subject chick"),
    "a guess upon a guess": (CHARTS.format("user").replace(",note", ",code").replace(",ok", ",3"), {}, "--value"),
    "a measure for a subject": (MEASURES, {}, "--feature type"),
    "a numeric code of the test": (
        "id,t,item,y\nA,0,501,4\nA,0,502,90\nA,1,501,5\nA,1,502,80\n",
        {},
        "--keep item=501",
    ),
    "two values in a cell": ("id,t,value\nA,0,120/80\n", {}, "several values"),
    "row numbers as ids": ("id,child,day,y\n1,a,0,5.5\n2,a,7,6.5\n3,b,0,4.5\n4,b,7,3.5\n", {}, "--subject child"),
    "a folded date": (PARTS, {"time": "day", "value": "y"}, "--time year month day hour"),
    "positions": (POSITIONS, {"feature": "test"}, "^(?!.*seq).*--keep pos=up"),
    "taxa for times": (",OTU7,OTU12,OTU88\ns1,1,2,3\n", {}, "--metadata"),
    "ids for times": ("who,q71,q3,q88\ns1,1,2,3\n", {}, "--columns times"),
    "visits with no time": (VISITS + "A,Week 8,5\n", {"time": "visit"}, "--visits Screening=TIME 'END OF STUDY=TIME' "),
    "a word for a limit": (MONITOR, {}, "--above High=LIMIT"),
    "merged cells": ("id,t,y\nA,0,1\n,1,2\nB,0,3\n", {}, "id is needed"),
    "no time": ("id,AVISIT,FEV1_BL,FEV1\nA,V1,4,5\nA,V2,4,6\n", {}, "--time AVISIT"),
    "no header": ("0,0,0\n1,2,3\n", {}, "no header"),
    "no header, with ids": ("A,0,5.1\nA,1,5.4\nB,0,6\n", {}, "no header"),
    "ids that start again": (RESTARTS, {}, "--subject arm subject"),
    "two tests": (TWO_TESTS.format("test"), {}, "--feature 'test'"),
    "two tests by another name": (TWO_TESTS.format("what"), {}, "--feature 'what'"),
    "weeks and months": ("id,day1,day7,week2,week4\nA,1,2,3,4\n", {}, "different forms"),
    "visits in weeks and months": ("id,t,value\nA,Week 4,1\nA,Month 2,2\nA,Month 6,3\n", {}, "'Month 6=TIME'"),
    "two units in the cells": ("id,t,value\nA,0,3.5 kg\nA,1,3600 g\n", {}, "Row 2 .* convert them to one"),
    "a unit in some cells": ("id,t,value\nA,0,3.5\nA,1,3600 g\n", {}, "Row 3 .* convert them to one"),
    "a word among units": ("id,t,value\nA,0,35%\nA,1,ND\n", {}, "Row 3 .*--below ND=LIMIT"),
    "a doubtful mark in a limit": ('id,t,value\nA,0,"<1,234"\nA,1,5\n', {"censored": True}, "'<1,234'.*--decimal"),
    "a unit for each time": ("id,0,1\nA,3500 g,4 kg\n", {}, "convert them to one"),
    "a third answer": ("id,t,value\nA,0,yes\nA,1,maybe\nA,2,no\n", {}, "'maybe'.*--missing"),
    "JSON": ('[{"dateTime":"03/01/21","value":"12"}]', {}, "JSON, which is not read"),
    "text for a time": (COUNTS, {"metadata": SHEET.replace("B,7", "B,PS")}, "'PS'.*not a time"),
}


def read(folder, text, **keywords):
    """The table, and all that was said."""
    if "metadata" in keywords:
        (folder / "sheet.txt").write_text(keywords["metadata"])
        keywords["metadata"] = folder / "sheet.txt"
    if isinstance(text, str):
        (folder / "data.txt").write_text(text)
    with warnings.catch_warnings(record=True) as said:
        warnings.simplefilter("always")
        table = bf.read(folder / "data.txt" if isinstance(text, str) else text, **keywords)
    return table, pd.Series([" ".join(str(own.message) for own in said)])


@pytest.mark.parametrize("name", RIGHT)
def test_it_is_read_rightly(name, tmp_path):
    text, keywords, wanted, note = RIGHT[name]
    table, said = read(tmp_path, text, **keywords)
    assert {column: sorted(table[column].dropna().unique()) for column in wanted} == wanted
    assert said.str.contains(note)[0], said[0]


@pytest.mark.parametrize("name", REFUSED)
def test_the_doubt_is_named(name, tmp_path):
    with pytest.raises(bf.InputError, match=REFUSED[name][2]):
        read(tmp_path, REFUSED[name][0], **REFUSED[name][1])


ADVISED = ["row numbers as ids", "a folded date", "positions", "ids for times", "ids that start again", "two tests"]
ADVISED += ["a unit for each site", "an id by no such name", "a measure for a subject", "a numeric code of the test"]


@pytest.mark.parametrize("name", ADVISED)
def test_the_advice_gets_the_file_read(name, tmp_path, capsys):
    text, keywords, _ = REFUSED[name]
    (path := tmp_path / "data.csv").write_text(text)
    command = ["inspect", str(path), *(own for key, value in keywords.items() for own in (f"--{key}", value))]
    assert main(command) == 2
    advice = [own for own in re.findall(r"(--[^()]*?) \(\w+= in Python", capsys.readouterr().err) if "FILE" not in own]
    for flag, *values in [shlex.split(own) for own in advice if "COLUMN" not in own] or [None]:
        earlier = command[: command.index(flag)] + command[command.index(flag) + 2 :] if flag in command else command
        assert main([*earlier, flag, *values]) == 0, capsys.readouterr().err


def test_a_flag_that_is_given_twice_counts_twice(tmp_path, capsys):
    (path := tmp_path / "data.csv").write_text("id,t,value\nA,0,-9\nA,1,5\nA,2,99\nA,3,6\n")
    assert main(["inspect", str(path), "--missing", "-9", "--missing", "99"]) == 0
    assert "2 from 5 to 6; 2 missing" in capsys.readouterr().out


@pytest.mark.parametrize("text", ["3600 g", "N"])
def test_words_beside_typed_numbers_are_refused_as_in_text(text, tmp_path):
    pd.DataFrame({"id": ["a"], "0": [3.5], "1": [text]}).to_parquet(path := tmp_path / "data.parquet")
    with pytest.raises(bf.InputError, match=text):
        bf.read(path)


def test_typed_cells_keep_their_values_and_a_formula_needs_one(tmp_path):
    import openpyxl

    book = openpyxl.Workbook()
    for row in (["subject", "time", "value"], ["a", 0.5, 1.234], ["a", 1, 2.125], ["a", 2, "3,5"]):
        book.active.append(row)
    book.save(path := tmp_path / "book.xlsx")
    assert read(tmp_path, path)[0][["time", "value"]].to_numpy().T.tolist() == [[0.5, 1, 2], [1.234, 2.125, 3.5]]
    book.active["C3"] = "=C2*2"
    book.save(path)
    with pytest.raises(bf.InputError, match=r"Cell C3.*formula"):
        bf.read(path)


@pytest.mark.parametrize("kind", ["parquet", "dta", "sav", "xport", "rds"])
def test_typed_files(kind, tmp_path):
    import pyreadstat
    import rdata

    frame, path = pd.DataFrame({"subject": ["007", "7"], "time": [0, 1.5], "value": [1.234, 2.125]}), tmp_path / "data"
    if kind == "parquet":
        frame.assign(tags=[[1], [2, 3]]).set_index("subject", drop=False).to_parquet(path)
    elif kind == "rds":
        rdata.write_rds(path, frame.astype({"subject": object}))
    else:
        getattr(pyreadstat, f"write_{kind}")(frame, str(path))
    assert read(tmp_path, path)[0].to_numpy().tolist() == frame.to_numpy().tolist()


def test_a_file_for_each_person(tmp_path, capsys):
    paths = [tmp_path / f"{name}.csv" for name in ("ann", "bob")]
    for path in paths:
        path.write_text("Timestamp,Glucose\n2021-03-01 08:00,101\n2021-03-01 08:05,104\n")
    assert read(tmp_path, paths)[0]["subject"].tolist() == ["ann", "ann", "bob", "bob"]
    assert main(["inspect", *map(str, paths)]) == 0
    assert "from Timestamp; to change it, --time" in capsys.readouterr().out


def test_covariates_follow_declared_types(tmp_path):
    (tmp_path / "sheet").write_text(QIIME)
    table = read_covariates(tmp_path / "sheet", (), ["site", "sex"], cell_options())
    assert table["site"].tolist() == ["1", "3"] and table["sex"].isna().tolist() == [False, True]
    (tmp_path / "sheet").write_text("subject,age\nA,<65\nB,>=65\n")
    assert read_covariates(tmp_path / "sheet", (), [], cell_options())["age"].tolist() == ["<65", ">=65"]


@pytest.mark.parametrize("times", ["%Y-%m-%d %H:%M:%S", "%m/%d/%y %H:%M", None])
@pytest.mark.parametrize("fault", ["", "1.10,", "1.10,5,oops", "# a remark"])
def test_a_large_file_is_read_as_a_small_one_is(times, fault, tmp_path, monkeypatch):
    rng, stamps = np.random.default_rng(0), pd.date_range("2021-03-20", periods=20_000, freq="min")
    frame = pd.DataFrame(
        {
            "subject": [f"{n // 2 / 100:.2f}" for n in range(20_000)],
            "time": stamps.strftime(times) if times else np.arange(20_000) / 8,
        }
    )
    text = frame.assign(value=rng.normal(size=20_000)).to_csv(index=False) + fault
    (path := tmp_path / "data.gz").write_bytes(gzip.compress(text.encode()))

    def outcome():
        try:
            return read(tmp_path, path)[0].astype(str).to_numpy().tolist()
        except bf.InputError as error:
            return str(error)

    fast = outcome()
    monkeypatch.setattr("torch_bamifun.io.delimited.LARGE", 10**9)
    monkeypatch.setattr("torch_bamifun.io.time_cells.MANY", 10**9)
    assert fast == outcome()


def test_value_labels(tmp_path):
    import pyreadstat

    frame = pd.DataFrame({"id": [1, 1, 2, 2], "t": [0, 1, 0, 1], "y": [3, 99, 7, 5], "arm": [2, 2, 1, 1]})
    labels = {"arm": {1: "Placebo", 2: "Drug"}, "y": {99: "Refused", 7: "7 or more"}}
    pyreadstat.write_sav(frame, str(path := tmp_path / "data.sav"), variable_value_labels=labels)
    table, _ = read(tmp_path, path, value="y")
    assert table["value"].fillna(-1).tolist() == [3, -1, 7, 5]
    assert read(tmp_path, path, value="y", keep={"arm": "placebo"})[0]["value"].tolist() == [7, 5]
    with pytest.warns(bf.DataWarning):
        arms = read_covariates(path, (), ["arm"], cell_options())["arm"]
    assert arms.tolist() == ["Drug", "Placebo"] and arms.cat.categories[0] == "Placebo"


@pytest.mark.parametrize("code", ["9", "9.0", "smokes=9", "Smokes=9.0"])
def test_a_labelled_covariate_loses_its_missing_code_however_spelled(tmp_path, code):
    import pyreadstat

    frame = pd.DataFrame({"id": [1, 2, 3], "smokes": [0, 9, 1]})
    labels = {"smokes": {0: "Never", 1: "Daily", 9: "Other"}}
    pyreadstat.write_sav(frame, str(path := tmp_path / "data.sav"), variable_value_labels=labels)
    with pytest.warns(bf.DataWarning) as said:
        smokes = read_covariates(path, (), ["smokes"], cell_options(missing=[code]))["smokes"]
    assert smokes.isna().tolist() == [False, True, False] and smokes.cat.categories.tolist() == ["Never", "Daily"]
    assert any("as missing: '9'." in str(own.message) for own in said)


def test_a_label_in_latin_1(tmp_path):
    import pyreadstat

    frame, path = pd.DataFrame({"SEQN": [1.0, 1], "DAY": [0.0, 1], "VALUE": [1.5, 2.5]}), tmp_path / "data.xpt"
    pyreadstat.write_xport(frame, str(path), column_labels=["", "", "Qg/L"], file_format_version=5)
    path.write_bytes(path.read_bytes().replace(b"Qg/L", b"\xb5g/L"))
    assert read(tmp_path, path)[0]["value"].tolist() == [1.5, 2.5]


def test_inspect_shows_the_covariates(tmp_path, capsys):
    (path := tmp_path / "data.csv").write_text("id,t,value,arm,age\nA,0,1,drug,50\nB,0,2,Drug,\n")
    assert main(["inspect", str(path), "--covariates", str(path), "--covariate-columns", "arm", "age"]) == 0
    said = capsys.readouterr().out
    assert "arm: 2 categories" in said and "age: a number from 50 to 50; 1 missing" in said
    assert main(["inspect", str(path), "--covariates", str(tmp_path / "absent.csv")]) == 2
