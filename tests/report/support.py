import json
import re
from pathlib import Path


def center(group, vector, **more):
    return {"id": 0, "group": group, "timestamp": None, "vector": vector, "record": {}} | more


def summary(centers=(), **more):
    return {
        "key": None,
        "window_start": None,
        "window_end": None,
        "position": 10,
        "count": 10,
        "radius_bound": 2.0 if centers else None,
        "optimum_bound": 1.0,
        "quotas": {each["group"]: 2 for each in centers},
        "shortfall": {},
        "centers": list(centers),
    } | more


def write(name, records):
    Path(name).write_text("".join(json.dumps(record) + "\n" for record in records))


def data_of(name):
    page = Path(name).read_text("utf-8")
    return json.loads(re.search(r'<script id="data"[^>]*>([^<]*)</script>', page)[1])
