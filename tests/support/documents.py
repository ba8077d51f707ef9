"""Comparing JSON documents."""


def leaves(document, path=""):
    """Every value that is no list or object, by its path."""
    if isinstance(document, dict | list | tuple):
        items = document.items() if isinstance(document, dict) else enumerate(document)
        return {key: leaf for name, one in items for key, leaf in leaves(one, f"{path}/{name}").items()}
    return {path: document}
