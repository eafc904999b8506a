"""What the words in a column's title suggest."""

import re
import unicodedata


def _words(text: str) -> frozenset[str]:
    return frozenset(text.split())


def words_of(title: str) -> frozenset[str]:
    """`userID`, `User Id` and `user_id` all give user and id."""
    plain = unicodedata.normalize("NFKD", title).encode("ascii", "ignore").decode()
    spaced = re.sub(r"(?<=[a-z])(?=[A-Z])", " ", plain.replace("#", " number ")).lower()
    return frozenset(re.findall(r"[a-z]+", spaced))


FILLERS = _words("of the per total sum daily weekly unique all label log logged")

COUNTS = _words(
    "count counts cnt n nb num number freq frequency occurrences times tally multiplicity repeats "
    "rows row records samples obs observations cases events size anzahl nombre cantidad"
)
# Such a column is the size of the row's audience, and hardly ever a feature of one user.
EXPOSURES = _words(
    "impressions impression imps impr trials exposures exposure exposed sends sent shown served "
    "delivered attempts pulls plays displays reach denominator audience traffic"
)
PEOPLE = _words("users visitors customers people recipients participants subjects members patients")
VISITS = _words("views pageviews visits sessions requests opens emails calls queries besucher")

WEIGHTS = _words("weight weights wt wgt w gewicht poids peso multiplier")
SAMPLING = _words(
    "sample sampling sampled downsample downsampling downsampled subsample subsampling survey keep "
    "kept drop pdrop inclusion"
)
RATES = _words("rate ratio fraction frac share prob probability p factor pdrop")
WEIGHT_FILLERS = _words("row event example instance importance negative neg inverse inv")

PROBABILITIES = _words(
    "propensity propensities pscore probability probabilities prob probs proba p"
)
ASSIGNMENT = _words(
    "action arm chosen choice logging behavior behaviour policy assignment assign assigned "
    "selection treatment variant serving serve score explore exploration bandit"
)
SHARES = _words("share split allocation alloc traffic chance likelihood pi mu")
PREDICTIONS = _words("pred predicted prediction click ctr conversion churn purchase buy win value")

COSTS = _words("cost costs loss latency error errors regret penalty mse rmse mae kosten cout costo")
COST_FILLERS = _words(
    "avg mean average rate usd eur gbp cents dollars ms s sec secs seconds millis milliseconds "
    "request response p squared abs absolute in"
)
HARMS = _words(
    "churn churned bounce bounced fail failed failure failures defect defects complaint complaints "
    "unsubscribe unsubscribed unsubscribes delay wait waiting expense expenses cpa cpc cac wer "
    "timeout timeouts crash crashes crashed fraud death deaths died mortality readmitted "
    "readmission refund refunds refunded cancelled canceled cancellation cancellations downtime "
    "risk perplexity abandoned abandonment dropout defaulted losses logloss ttfb runtime elapsed "
    "err mistakes waste late lateness lag bugs incidents violations toxicity emissions"
)
SLOWNESS = _words("load loading response render delivery handle handling resolution resolve queue")
TIMES = _words("time duration ms seconds secs minutes")
NEGATIONS = _words("neg negative negated minus saved saving savings reduction avoided free no not")

SUBJECTS = _words(
    "user customer cust visitor account member household patient session client player subscriber "
    "cookie person respondent participant student buyer shopper device subject driver rider guest "
    "reader viewer listener employee voter recipient unit browser anonymous anon distinct"
)
SUBJECT_IDS = _words(
    "uid userid cid customerid visitorid sessionid clientid accountid deviceid memberid username "
    "email idfa gaid fullvisitorid"
)
IDS = _words("id ids uuid guid key hash hashed no nr number name pseudo code token idx")
EVENTS = _words(
    "event request req impression transaction txn message decision insert eventid trace"
)
THINGS_SHOWN = _words("item product ad creative article sku offer variant campaign arm action")

PERIODS = _words(
    "day date week month period phase wave batch hour dt ds timestamp ts datetime time created"
)
