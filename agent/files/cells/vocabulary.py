"""Words that historians, LIMS and spreadsheets write, in the form that `word_key` gives."""

from .text import words

# Headings, the most specific first.
TIME = words(
    "time timestamp datetime date dateandtime datetimestamp ts ip_trend_time localtime utc "
    "timeutc utctime timestamputc datetimeutc timelocal epoch unixtime timeofday day hour stunde "
    "zeit zeitstempel zeitpunkt datum uhrzeit datumzeit datumuhrzeit heure horodatage dateheure "
    "temps data ora dataora orario fecha hora fechahora tijd дата время زمان تاریخ ساعت 时间 日期"
)
TIME_STEMS = words("time date datum zeit heure horodat data ora fecha hora tijd زمان تاریخ ساعت")
CLOCK = words("time zeit heure ora orario tijd ساعت")
TAG = words(
    "tag tagname tagid pitag pipoint point pointname item itemid signal variable parameter name "
    "sensor messstelle balise تگ"
)
PROPERTY = words(
    "property propertyname component componentname analyte parameter test testname analysis "
    "determination name tag eigenschaft merkmal prüfmerkmal analyse propriété paramètre "
    "proprietà parametro analisi propiedad آزمون ویژگی پارامتر"
)
VALUE = words(
    "value result resultvalue numericresult formattedentry ip_trend_value val reading "
    "measurement wert messwert ergebnis valeur résultat valore risultato valor resultado waarde "
    "значение مقدار نتیجه"
)
QUALITY = words(
    "quality status statuscode qualitycode ip_trend_qstatus qstatus confidence conf isgood "
    "qualität qualité qualità stato calidad کیفیت وضعیت"
)
STATUS = words(
    "status resultstatus teststatus analysisstatus state samplestatus statut état stato estado "
    "وضعیت"
)
SAMPLE_ID = words(
    "sample_id samplenumber sampleno samplenr sample labid limsid id probennummer probennr "
    "probe échantillon campione muestra نمونه"
)
SAMPLE_POINT = words(
    "samplepoint samplingpoint location stream probenahmestelle entnahmestelle messstelle"
)
QUALIFIER = words("censored qualifier operator prefix")
UNIT = words("unit units uom einheit unité unità unidad واحد")
SAMPLED = words(
    "sampled_at sampled sampletime sampledate sampledatetime samplingtime samplingdate sampledon "
    "datesampled timesampled sampleddate collected collectedat taken probenahme prélèvement"
)
REPORTED = words(
    "reported_at reported reporttime reportdate reportedon datereported timereported reporteddate"
)
EVENT_STEMS = {
    "reported": words(
        "report result approv authori complet releas validat enter freigabe freigegeben ergebnis "
        "bericht befund gemeldet meld rapport refert risultat inform گزارش"
    ),
    "received": words("receiv receipt eingang récept ricev recib recep"),
    "sampled": words(
        "sampl collect taken drawn probe entnahme prélev preliev campion muestr نمونه"
    ),
}
"""The first that fits counts: `Sample approved` is no sampling time."""
DURATION_STEMS = words("duration elapsed turnaround dauer durée durata duración")

# Cells.
UNITS = words(
    "c f k degc degf bar barg bara mbar kpa mpa pa psi psig psia mmhg mm m kgh th m3h nm3h kgs lbh "
    "bpd gpm lmin ppm wt mol vol pct rpm kw mw kgm3 cst"
)
SUMMARY = words(
    "total totals grandtotal subtotal sum average avg mean median min max minimum maximum count "
    "rows records stdev stddev sd standarddeviation summe gesamt mittelwert anzahl somme moyenne "
    "totale somma media promedio جمع مجموع میانگین "
    "unit units engunits uom einheit unité zero span range low high decimals"
)
STATES = {
    **dict.fromkeys(words("true on yes wahr ein ja vrai oui vero verdadero"), 1.0),
    **dict.fromkeys(words("false off no falsch aus nein faux non falso"), 0.0),
}
NO_RESULT = words(
    "na nan null none nil nd nr nt ns nm nv nb ka kw tbd bad badinput badvalue badquality error "
    "err missing empty pending inprogress waiting nodata noresult nosample novalue "
    "nottested notdetected notmeasured notavailable notanalysed notanalyzed notdetermined "
    "insufficientsample iotimeout timeout commfail calcfailed failed shutdown scanoff ptcreated "
    "configure intfshut notconnect outofserv offline overrange underrange invalid unknown "
    "inf infinity fehlt fehler ausstehend enattente manquant mancante ندارد"
)
GOOD = words("good ok valid normal true g gut bon buono bueno خوب")
NOT_GOOD_STEMS = words(
    "bad uncertain questionable suspect doubtful invalid false error fail stale nodata notgood "
    "notconnect iotimeout timeout commfail shutdown scanoff outofserv offline ptcreated "
    "configure intfshut calcfailed schlecht unsicher ungültig mauvais incertain cattivo incerto"
)
WITHDRAWN = words(
    "withdrawn cancelled canceled rejected void voided invalid invalidated deleted retracted bad "
    "x r storniert zurückgezogen ungültig verworfen annulé rejeté retiré annullato ritirato "
    "anulado باطل"
)
NOT_FINAL = words(
    "pending preliminary provisional draft inprogress incomplete unauthorised unauthorized "
    "unapproved notapproved notauthorised notauthorized notreleased superseded vorläufig "
    "ausstehend provisoire enattente provvisorio"
)
FINAL = words(
    "ok good valid final new accepted approved authorised authorized released validated verified "
    "complete completed done reported corrected a freigegeben validé approvato validato"
)

_MONTHS = (
    "january januar jänner janvier gennaio enero ene gen janv januari ژانویه",
    "february februar février febbraio febrero févr fév februari فوریه",
    "march märz mrz mär mars marzo maart mrt مارس",
    "april avril aprile abril avr abr آوریل",
    "may mai maggio mayo mag mei مه",
    "june juni juin giugno junio giu ژوئن",
    "july juli juillet luglio julio juil lug ژوئیه",
    "august août agosto ago augustus اوت",
    "september septembre settembre septiembre sept set سپتامبر",
    "october oktober octobre ottobre octubre okt ott اکتبر",
    "november novembre noviembre نوامبر",
    "december dezember décembre dicembre diciembre dez dic دسامبر",
)
MONTHS = {
    word: number
    for number, names in enumerate(_MONTHS, 1)
    for word in words(f"{names[:3]} {names}")
}
SOLAR_MONTHS = {
    word: number
    for number, word in enumerate(
        words("فروردین اردیبهشت خرداد تیر مرداد شهریور مهر آبان آذر دی بهمن اسفند"), 1
    )
}
DATE_FILLERS = words(
    "t at of st nd rd th er um uhr à le de alle ore 年 月 日 "
    "monday tuesday wednesday thursday friday saturday sunday mon tue wed thu fri sat sun "
    "montag dienstag mittwoch donnerstag freitag samstag sonntag mo di mi do fr sa so "
    "lundi mardi mercredi jeudi vendredi samedi dimanche "
    "lunedì martedì mercoledì giovedì venerdì sabato domenica"
)
ZONE_HOURS = {
    **dict.fromkeys(("z", "utc", "gmt", "wet"), 0.0),
    "west": 1,
    "cet": 1,
    "mez": 1,
    "cest": 2,
    "mesz": 2,
    "eet": 2,
    "eest": 3,
    "jst": 9,
    "irst": 3.5,
    "irdt": 4.5,
    "edt": -4,
    "est": -5,
    "cdt": -5,
    "mdt": -6,
    "mst": -7,
    "pdt": -7,
    "pst": -8,
}
"""Left out are those with several meanings (CST, IST, BST); the configured zone explains them."""
