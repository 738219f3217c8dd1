"""The lists that the entry `$tracking` stands for.

Each is read by a script in the browser or by another company's server, and seldom by the site.
"""

from collections.abc import Iterable

ENTRY = "$tracking"

_PARAMETERS = """
    utm_* gclid gclsrc gbraid wbraid dclid gad_source gad_campaignid srsltid _ga _gl
    fbclid igshid igsh msclkid twclid ttclid li_fat_id yclid ysclid epik rdt_cid ScCid
    mc_cid mc_eid _hsenc _hsmi __hstc __hssc __hsfp hsCtaTracking hsa_* mkt_tok _kx
    mtm_* pk_campaign pk_kwd pk_keyword pk_source pk_medium pk_content pk_cid s_kwcid ef_id
"""
_COOKIES = """
    _ga _ga_* _gid _gat _gat_* _gac_* _gcl_* _dc_gtm_* __utm* __gads __gpi __eoi FCNEC FCCDCF
    FPID FPLC FPAU _fbp _fbc _uetsid _uetvid _uetmsclkid _clck _clsk _ttp _tt_* ttcsid*
    _pin_unauth _rdt_uuid _scid _scid_r _ym_* _hj* _pk_* mtm_* __hs* hubspotutk _mkto_trk __kla_id
    ajs_* mp_*_mixpanel amp_* AMP_* ph_*_posthog AMCV_* AMCVS_* s_cc s_sq sbjs_*
    tk_ai tk_qs tk_or tk_lr tk_r3d _vwo* _vis_opt_* intercom-* __stripe_mid __stripe_sid
    __cf_bm _cfuvid cf_clearance
    OptanonConsent OptanonAlertBoxClosed CookieConsent cookieconsent_status cookieyes-consent
    cookielawinfo-* cmplz_* euconsent-v2 didomi_token
"""
LISTS = {"ignore_query": tuple(_PARAMETERS.split()), "drop_cookies": tuple(_COOKIES.split())}


def expanded(key: str, entries: Iterable[str]) -> tuple[str, ...]:
    names: list[str] = []
    for entry in entries:
        names += LISTS[key] if entry == ENTRY else [entry]
    return tuple(names)
