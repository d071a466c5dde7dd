"""The logger `lowdim`, which tells of merges and fall-backs. It is silent unless it is set up."""

import logging

log = logging.getLogger("lowdim")
log.addHandler(logging.NullHandler())
