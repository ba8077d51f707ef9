"""Offer policies. Each public module here is one, named as in `pricing.policy`.

It defines `choose(search: Search) -> Choice`. Where nothing is feasible, it returns its most generous card.
"""

import pkgutil

POLICIES = tuple(module.name for module in pkgutil.iter_modules(__path__) if not module.name.startswith("_"))
