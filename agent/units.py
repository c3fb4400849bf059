"""Tells whether two texts name the same unit of measurement. Nothing is converted."""

import re
import unicodedata
from functools import lru_cache

# Each line is one unit, as `_key` writes it. A spelling that leaves the basis open, such as "%",
# stands in several lines and contradicts none of them.
_SPELLINGS = """
0.1mm dmm 1/10mm mm/10 mm10-1 10-1mm mm0.1 tenthmm tenthsmm tenthsofmm tenthsofamm pen
mm millimeter millimetre millimeters millimetres
um micron microns micrometer micrometre
c celsius centigrade oc
f fahrenheit of
k kelvin
% wt% %wt %w w% %w/w w/w% %m/m m/m% %m m% mass% %mass weight% %weight %bywt gew% ma% g/100g
% vol% %vol %v v% %v/v v/v% lv% %lv volume% %volume %byvol ml/100ml
% mol% %mol mole% %mole %mol/mol
ppm ppmw wppm ppmwt wtppm ppmm ppmm/m ppmw/w mg/kg ug/g g/t
ppm ppmv vppm ppmvol volppm ppmv/v ul/l ml/m3
ppb ppbw wppb ug/kg ng/g
kg/m3 g/l g/dm3 mg/ml mg/cm3
g/cm3 g/ml g/cc kg/l kg/dm3 t/m3
mg/l g/m3 ug/ml mg/dm3
ug/l mg/m3 ng/ml
cst mm2/s centistoke centistokes
cp cps mpas centipoise
pas
p poise
g/10min dg/min
mgkoh/g mg/g g/kg
us/cm umho/cm
bar bara
bar barg
psi psia
psi psig
mbar hpa
mmhg torr
s sec second seconds
api
"""
_UNITS = [set(line.split()) for line in _SPELLINGS.strip().splitlines()]
# Other units are made of these, as mg/Nm3 is.
_SYMBOL = r"(?:[numcdkh]?(?:m[23]?|g|l|pa|j|mol|s)|in|inch|inches|ft3?|lb|gal|bbl|t|h|btu|kcal)"
_COMPOUND = re.compile(rf"(?:0\.0*1)?{_SYMBOL}(?:/{_SYMBOL})*")
_NONE = ("", "-", "--", "n/a", "na", "none", "null")


def contradicts(one: str, other: str) -> bool:
    """False if either is missing. Spellings that are not known to be one unit count as two."""
    keys = {_key(one), _key(other)}
    return len(keys) == 2 and keys.isdisjoint(_NONE) and not any(keys <= unit for unit in _UNITS)


def is_unit(text: str) -> bool:
    """For text that may as well be a remark, such as "25 °C" or "ASTM D5" in a heading."""
    key = _key(text)
    return any(key in unit for unit in _UNITS) or _COMPOUND.fullmatch(key) is not None


@lru_cache(maxsize=1024)
def _key(text: str) -> str:
    text = unicodedata.normalize("NFKC", re.sub("[º˚]", "", text)).casefold().replace("°", "")
    text = text.translate(str.maketrans("μ−⁄,", "u-/."))
    text = re.sub(r"deg(rees?)?|grad|(?<=\d)\s*[x×]|[x×](?=\s*\d)", "", text)
    text = re.sub(r"per ?cent|pct", "%", text).replace(" per ", "/")
    # kg m-3 is kg/m3.
    text = re.sub(r"[\s.·*]([a-z]+)\^?-(?:1|([23]))$", r"/\1\2", text.strip())
    text = re.sub(r"^\.(?=\d)", "0.", re.sub(r"(?<=[a-z.])-(?=%)|(?<=%)-", "", text))
    return re.sub(r"[\s()\[\]^*·⋅_]|\.(?!\d)", "", text)
