"""Keeps psims, and so pyteomics and psm_utils, on the vocabularies that it ships. Import it first."""

from psims.controlled_vocabulary import controlled_vocabulary as vocabularies
from psims.controlled_vocabulary import unimod

vocabularies.obo_cache.use_remote = False
vocabularies.register_resolver(
    unimod.UNIMOD_OBO_URL, lambda _: unimod.Unimod(None, vocabularies._use_vendored_unimod_xml())
)
