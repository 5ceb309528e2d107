"""The names that logs give their fields, best first, in lower case without punctuation."""

import re

from wcache_predictor._logs.fields.values import BYTES, PER_SECOND
from wcache_predictor._logs.rows import DELETE, READ, WRITE


def plain_name(name: str) -> str:
    return re.sub(r"[\W_]+", "", name.lower())


def _words(text: str) -> list[str]:
    return text.split()


def _with_units(names: list[str], units: list[str]) -> list[str]:
    return [name + unit for name in names for unit in dict.fromkeys(["", *units])]


KEYS = _words("key cachekey keyname objectkey rediskey")
URLS = _words(
    """requesturi clientrequesturi originaluri urloriginal request requestline httprequest
    url requesturl httpurl urlfull fullurl fullpath csuri uri csuristem requestpath
    clientrequestpath urlpath httppath path pathname httptarget"""
)
LOOSE_KEYS = _words(
    """objectid objid object itemid item resource endpoint page target filename file blockid block
    lba id name"""
)

_LATENCIES = _words(
    """cost misscost upstreamresponsetime upstreamtime upstreamduration upstreamlatency
    originresponseduration originresponsetime origintime originlatency targetprocessingtime
    backendtime requesttime timetaken latency duration responsetime requestduration requestlatency
    resptime reqtime elapsed elapsedtime totaltime processingtime fetchtime loadtime computetime
    originduration took rt"""
)
_SIZES = _words(
    """size valuesize objectsize objsize itemsize bodybytessent edgeresponsebytes
    edgeresponsebodybytes downstreamcontentsize responsesize responsebytes responsebodybytes
    bodybytes bodysize scbytes bytessent sentbytes bytesout bytes contentlength responselength
    length len"""
)
_TIMES = _words("timestamp ts time")

ROLES = {
    "method": _words("method requestmethod httpmethod clientrequestmethod csmethod verb"),
    "status": _words(
        """status statuscode httpstatus httpstatuscode responsestatus responsecode scstatus
        edgeresponsestatus downstreamstatus elbstatuscode originstatus"""
    ),
    "operation": _words("op operation optype command cmd"),
    "repeats": _words("opcount"),
    "cache": _words(
        """upstreamcachestatus cachecachestatus cachestatus xedgeresulttype xcache xcachestatus
        cfcachestatus cacheresult hitmiss handling cachehit ishit hit cache"""
    ),
    "query": _words("csuriquery querystring query args urlquery"),
    "time": _words(
        """msec timemsec timeiso8601 timelocal startutc edgestarttimestamp starttime optime
        datetime requesttimestamp eventtime"""
    )
    + _with_units(_TIMES, ["utc", "s", "sec", "seconds", "ms", "us", "ns"])
    + _words("epoch unixtime createdat edgeendtimestamp date"),
    "date": _words("date"),
    "end": _words("edgeendtimestamp"),
    "size": _with_units(_SIZES, list(BYTES)),
    "cost": _with_units(_LATENCIES, list(PER_SECOND)) + _words("timems timeus timens"),
}

# The unit that a name carries, by convention or as its suffix.
LATENCY_UNITS = (
    dict.fromkeys(_words("cost misscost upstreamresponsetime requesttime"), "s")
    | {"targetprocessingtime": "s", "originresponsetime": "ns", "originduration": "ns"}
    | {name + unit: unit for name in _LATENCIES + _TIMES for unit in PER_SECOND}
)
SIZE_UNITS = {name + unit: count for name in _SIZES for unit, count in BYTES.items()}

# Servers that share a name but not its unit: the latency, its unit, and fields that tell which.
DIALECTS = [
    ("duration", "s", _words("respheaders bytesread")),  # Caddy
    ("duration", "ns", _words("downstreamstatus startutc")),  # Traefik
    ("duration", "ms", _words("responseflags upstreamservicetime")),  # Envoy
    ("duration", "ns", _words("ecs")),  # Elastic Common Schema
    ("timetaken", "s", _words("xedgelocation xedgeresulttype")),  # CloudFront
    ("timetaken", "ms", _words("scsubstatus scwin32status ssitename")),  # IIS
]

# Commands that are not listed (incr, append, touch) neither read a value nor tell its size.
OPERATIONS = (
    dict.fromkeys(_words("get gets getlease mget gat gats read lookup head r hit miss"), READ)
    | dict.fromkeys(_words("set setlease setex add replace cas put write w"), WRITE)
    | dict.fromkeys(_words("delete del unlink remove invalidate"), DELETE)
)
