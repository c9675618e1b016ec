"""Words in headers, in lower case and without accents.

English, German, French, Spanish, Portuguese, Italian, Dutch, Danish, Norwegian, Swedish, Finnish and Polish,
and the commonest words in Czech, Slovak, Hungarian and Japanese.
A word that ends in * also counts inside a longer one, as in "Aussentemperatur" and "TOTALDEMAND".
"""

from metercast.datamodules.panel.quantities import Quantity

TIME = """timestamp* datetime* time date ds day stamp start begin beginning from end ending period interval
    datum* zeit* von bis horodat* heure jour debut fecha* hora data dia giorno ora tijd* dato tid tidspunkt
    aika* paiva czas doba mtu epoch unix ts dt utc dttm tstp settlementdate cas idopont* 日時 年月日 時刻"""
START = """start* begin* from von ab debut inicio desde inizio dalle van fra fran alku* od"""
END = """end ending ends endtime enddate hourending he to until bis ende endzeit* fin hasta fim fine alle tot
    eind einde eindtijd til till slut slutt loppu* koniec"""
ISSUED = """issued issue issuetime issuedate init initialisation initialization run published publishtime
    publication vintage created reference ausgabe* erstellt emis emission emitido emesso uitgegeven"""
BOOKKEEPING = "revision revised updated update modified inserted received exported loaded"
YEAR = "year yr yyyy jahr annee ano anno jaar ar aar vuosi rok"
MONTH = "month mo monat mois mes mese maand maned manad kuukausi miesiac"
DAY = "day dy dayofmonth tag jour dia giorno dag paiva dzien"
HOUR = "hour hours hr h he hourending stunde std heure hora ora uur time timme tunti godzina godz"
MINUTE = "minute min minuto minuut minut minuutti minuta"
PERIOD = (
    "period interval slot sp hh halfhour quarter periode periodo intervall viertelstunde kwartier pte isp"
)
SUMMER_FLAG = "dst dstflag repeated sommerzeit"

SERIES = """series meter id zone customer client building household site station name region area node feeder
    consumer home nmi mpan mprn esiid lclid dataid account location premise cups ean pod prm pdl gsrn zahler*
    zaehler* zahlpunkt* messpunkt* marktlokation* kunde* gebaude* standort compteur batiment contador cliente
    edificio zona contatore aansluiting klant maler* matare mittari* licznik* ppe"""
METER = "meter series zahler zaehler compteur contador contatore customer client building"
IDENTIFIER = "id no nr number code nmi mpan mprn esiid dataid ean pod prm pdl gsrn ppe nummer* numero"
STATION = "station* stacja estacion estacao stazione asema"
CHANNEL = """channel register category type kind direction flow variable measure measurement metric quantity
    suffix stream kanal art richtung obis canal sens tipo canale richting"""
UNIT = "unit units uom einheit unite unidad unidade unita eenheid enhed enhet yksikko jednostka"

CONSUMPTION = """load demand* consumption* consumed consumo usage import imported delivered offtake last
    lastgang* netzlast* gesamtlast verbrauch* bezug* consommation* conso charge soutirage demanda carga
    procura carico fabbisogno prelievo verbruik* afname belasting forbrug* forbruk* kulutus* zuzycie pobor
    zapotrzebowanie gc spotreba odber fogyaszt* vetelez* 使用量* 需要*"""
QUANTITY = """energy power value y reading target leistung* energie* wert messwert valeur puissance energia
    potencia potenza valor valore volume vermogen waarde effekt teho moc hodnota ertek 値"""
POWER = "power demand leistung* puissance potencia potenza vermogen effekt teho moc watt watts vykon"
ENERGY = "energy energie* energia energi energija"
ELECTRICITY = "electric electricity electrical strom elektri* electrique electricite electrica el sahko"
QUALIFIER = f"""actual real measured metered active net gross average avg mean per half hour hourly interval
    gemessen* medido registado
    in hh system totale reel nat national from grid {ELECTRICITY}"""
TARIFF = "tariff tarif tarifa tariffa tarief"
REGISTER = f"""{TARIFF} ht nt vt hochtarif* niedertarif* peak offpeak shoulder day night tag nacht dag
    dal normaal piek laag hoog hp hc pleines creuses jour nuit punta llano valle ponta cheias vazio"""
"""The names of a meter's tariff registers."""
SITE = """park farm hall street st road rd lane avenue house inn works plant centre center building school
    campus tower court hotel lab office shop store site estate substation feeder haus halle strasse
    werk parc"""
"""With one of these, a word such as "solar" or "holiday" is part of a meter's name."""
IN_NAMES = """solar pv wind price cost holiday season weather cloud sunshine production produktion export
    capacity spot dew bulb pressure quality status flag version weight note zip pumped residual lat lon co2"""
"""The words of other quantities that a meter's name may have too."""
GENERATION = """generation generated production produced export exported exports returned solar pv photovolta*
    feedin injection injectie injected received surplus* erzeugung* einspeis* produktion* generacion
    produccion vertida excedente* geracao producao generazione produzione immissione opwek* productie
    terugleve* produksjon tuotanto* produkcja generacja oddanie gg vyroba dodavka termeles 発電量*"""
STATUS = "status* statut estado quality qualitat qualite kvalitet kwaliteit calidad laatu flag valid validity"
NO_READING = """invalid* missing unavailable error failed faulty bad ungultig* fehlt fehlend manquant*
    ongeldig ontbre* mangler saknas ugyldig ogiltig puuttu* virhe* mancante ausente brak"""
FORECAST = """forecast* predicted prediction yhat expected scheduled prognos* prognoz* vorhersage* prevision*
    prevista previsto previsao voorspel* ennuste* programada"""
EXTREME = "min max minimum maximum minimal maximal maxima"

NOT_LOAD = f"""temperat* temp tmp tamb tair t2m qv2m tql w2m lampotila* drybulb wetbulb bulb dew dewpoint degc
    degf celsius fahrenheit hdd cdd humid* feuchte* humedad umidita umidade vochtig* rh wind windspeed*
    windgeschw* windsnelheid* vent viento vento irradia* radiation* radiacion strahlung* straling* rayonnement
    ghi dni dhi sunshine cloud cloudcover bewolkung precip* rainfall niederschlag* neerslag pluie lluvia
    pioggia snowfall pressure luftdruck pression presion weather wetter meteo price prices preis* prix precio
    preco prezzo prijs* pris spotpris* elpris* hinta cena cost costs kosten* cout coste costo custo rrp lmp
    lbmp eur usd gbp aud chf pence cents holiday* feiertag* ferien ferie festivo feriado festivita feestdag*
    helligdag* helgdag* swieto weekend weekday workday dayofweek wochentag wochenende season {FORECAST}
    lag lagged eolien* eolica solaire nucleaire hydraulique residual*
    pumped pumpspeicher* pompage bombeo reactive reactiva reattiva blindleistung* kvar kvarh mvar mvarh varh
    voltage spannung* volts intensity amps ampere frequency frequenz co2 therm therms ccf pct percent
    weight unnamed latitude longitude lat lon postcode postal zip plz ptid serial capacity
    contracted contratada souscrite
    note notes comment comments bemerkung* kommentar* version {GENERATION} {STATUS}"""
OTHER_COMMODITY = """gas gasverb* gaz kaasu plyn カス water wasser eau agua acqua steam heat warme
    fernwarme oil coal hydro nuclear biomass rain snow sun"""
"""Not load where the name says nothing else: "Gas usage" is not, but "Water heater" is."""
NOT_LOAD_ALONE = """id index idx row no nr number key week dow doy hourofday dayofyear weekofyear duration
    current school t ta tavg tmin tmax"""

WEATHER: dict[Quantity, str] = {
    "temperature": """temperat* temperaat* temp tmp tamb tair t2m oat lampotila* drybulb wetbulb bulb dew
        dewpoint taupunkt* windchill chill feelslike 気温""",
    "humidity": "humid* feuchte* feuchtig* humedad umidita umidade vochtig* rh qv2m",
    "wind": "wind windspeed* windgeschw* windsnelheid* gust vent viento vento w2m",
    "pressure": "pressure luftdruck pression presion",
    "precipitation": "precip* rain rainfall niederschlag* neerslag pluie lluvia pioggia snow snowfall tql",
    "radiation": "irradia* radiation* radiacion strahlung* straling* rayonnement ghi dni dhi sunshine",
    "cloud": "cloud clouds cloudcover bewolkung",
}
DERIVED = """hdd cdd hdh cdh days diff difference delta change anomaly error spread range std squared sq cubed
    sum scaled normalised normalized flag alert warning power generation price mw kw mwh kwh"""
"""With one of these, a word of weather names something else: "wind power", "temp change"."""
