"""A first pass over the XML, which keeps from libSBML whatever could make it hang, crash or open another file."""

import re
from xml.parsers import expat

from basinscope.models.text import Place, quoted, read_text

MAX_BYTES = 16 * 2**20  # room for the annotations of a model of 500 species
MAX_SPECIES = 5000  # with the constant ones; libSBML finds each by searching them all
MAX_DEPTH = 2000  # libSBML recurses once a level, and makes each term of a sum a level

_DECLARATION = re.compile(r"\s*<\?xml\s[^>]*\?>")
_CUT_SHORT = {
    expat.errors.codes[message]
    for message in (
        expat.errors.XML_ERROR_NO_ELEMENTS,
        expat.errors.XML_ERROR_UNCLOSED_TOKEN,
        expat.errors.XML_ERROR_UNCLOSED_CDATA_SECTION,
    )
}
_OTHER_FORMATS = {"COPASI": "a COPASI file", "sedML": "a SED-ML file", "html": "a web page"}


def screened(file: str) -> str:
    """The file's text, declared as UTF-8, with every element on the line that it had."""
    text = read_text(file, MAX_BYTES)
    if declaration := _DECLARATION.match(text):
        text = "\n" * declaration[0].count("\n") + text[declaration.end() :]
    if not text.lstrip().startswith("<"):
        found = "holds no XML" if text.strip() else "is empty"
        raise Place(file).error(f"This is not SBML: the file {found}. Export or download the model as SBML.")
    text = '<?xml version="1.0" encoding="UTF-8"?>' + text
    _Screen(file).read(text)
    return text


class _Screen:
    def __init__(self, file: str) -> None:
        self.file = file
        self.depths: list[int] = []  # of the open elements
        self.species = 0
        self.tags: list[str] = []
        self.parser = expat.ParserCreate(namespace_separator=" ")
        self.parser.StartDoctypeDeclHandler = self.doctype
        self.parser.StartElementHandler = self.enter
        self.parser.EndElementHandler = self.leave

    @property
    def place(self) -> Place:
        return Place(self.file, self.parser.CurrentLineNumber)

    def read(self, text: str) -> None:
        try:
            self.parser.Parse(text, True)
        except expat.ExpatError as error:
            place = Place(self.file, error.lineno)
            if error.code in _CUT_SHORT:
                inside = f" inside <{self.tags[-1][:80]}>" if self.tags else ""
                raise place.error(f"The file is cut short: it ends{inside}. Save or download it again.") from None
            cause = expat.ErrorString(error.code)
            raise place.error(f"The XML is damaged ({cause}). Mend that line, or export the model again.") from None

    def doctype(self, name: str, *_: object) -> None:
        if name.lower() == "html":
            self.check_root("html")
        raise self.place.error(
            "<!DOCTYPE> is not read, since its entities may grow without bound or point to other files. SBML needs "
            "none: remove it, and write out any entity that it defines."
        )

    def check_root(self, tag: str) -> None:
        if tag != "sbml":
            found = f"it is {_OTHER_FORMATS[tag]}" if tag in _OTHER_FORMATS else f"its first element is {quoted(tag)}"
            raise self.place.error(f"This is not SBML: {found}. Export or download the model as SBML.")

    def enter(self, name: str, attributes: dict[str, str]) -> None:
        tag = name.rpartition(" ")[2]
        if not self.tags:
            self.check_root(tag)
        elif self.tags[-1] == "apply":
            self.depths[-1] += 1
        if tag == "externalModelDefinition":
            raise self.place.error(
                "<externalModelDefinition> points to another file, and no other file is read. Flatten the model first, "
                "or copy that model into a <modelDefinition>."
            )
        self.species += tag == "species"
        if self.species > MAX_SPECIES:
            raise self.place.error(f"The model passes the limit of {MAX_SPECIES:,} species. Use a reduced model.")
        self.tags.append(tag)
        self.depths.append(self.depths[-1] + 1 if self.depths else 0)
        operators = sum(map(attributes.get("formula", "").count, "+-*/^(,"))  # level 1 writes formulas as text
        if self.depths[-1] + operators > MAX_DEPTH:
            raise self.place.error(
                f"Nesting passes the limit of {MAX_DEPTH:,} levels, where each term of a sum counts as one. "
                "Give some of the inner parts an assignment rule of their own."
            )

    def leave(self, name: str) -> None:
        self.tags.pop()
        self.depths.pop()
