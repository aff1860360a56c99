"""Small SBML files for the tests, with an element to a line."""

import libsbml

CORE = 'xmlns="http://www.sbml.org/sbml/level3/version2/core" level="3" version="2"'
COMP = 'xmlns:comp="http://www.sbml.org/sbml/level3/version1/comp/version1" comp:required="true"'
LISTS = {
    "functionDefinition": "listOfFunctionDefinitions",
    "compartment": "listOfCompartments",
    "species": "listOfSpecies",
    "parameter": "listOfParameters",
    "initialAssignment": "listOfInitialAssignments",
    "assignmentRule rateRule algebraicRule": "listOfRules",
    "reaction": "listOfReactions",
    "event": "listOfEvents",
    "comp:submodel": "comp:listOfSubmodels",
}


def mathml(formula):
    return " ".join(libsbml.writeMathMLToString(libsbml.parseL3Formula(formula)).split()).partition("?> ")[2]


def body(*parts):
    text = ""
    for tags, name in LISTS.items():
        if members := [part for part in parts if part[1:].replace(">", " ").split()[0] in tags.split()]:
            text += "\n".join([f"<{name}>", *members, f"</{name}>\n"])
    return text


def document(*parts, model="", packages="", after=""):
    head = f'<?xml version="1.0" encoding="UTF-8"?>\n<sbml {CORE} {packages}>\n<model id="m" {model}>\n'
    return f"{head}{body(*parts)}</model>\n{after}</sbml>\n"


def compartment(name, size):
    return f'<compartment id="{name}" size="{size}" constant="false"/>'


def species(name, start, where="cell", amount=False, boundary=False, given="Concentration", more=""):
    flags = f'hasOnlySubstanceUnits="{amount:d}" boundaryCondition="{boundary:d}" constant="false"'
    return f'<species id="{name}" compartment="{where}" initial{given}="{start}" {flags} {more}/>'


def parameter(name, value=None):
    return f'<parameter id="{name}" constant="false"' + ("/>" if value is None else f' value="{value}"/>')


def rule(kind, name, formula):
    tag, key = ("initialAssignment", "symbol") if kind == "initial" else (f"{kind}Rule", "variable")
    return f'<{tag} {key}="{name}">{mathml(formula)}</{tag}>'


def function(name, formula):
    return f'<functionDefinition id="{name}">{mathml(formula)}</functionDefinition>'


def reaction(name, reactants, products, law, **local):
    """Each side maps a species to its stoichiometry, or to the id of one."""
    text = f'<reaction id="{name}" reversible="false">'
    for tag, side in (("listOfReactants", reactants), ("listOfProducts", products)):
        counts = {s: f'id="{n}"' if isinstance(n, str) else f'stoichiometry="{n}"' for s, n in side.items()}
        entries = "".join(f'<speciesReference species="{s}" {n} constant="false"/>' for s, n in counts.items())
        text += f"<{tag}>{entries}</{tag}>" if side else ""
    values = "".join(f'<localParameter id="{key}" value="{value}"/>' for key, value in local.items())
    values = f"<listOfLocalParameters>{values}</listOfLocalParameters>" if local else ""
    return text + (f"<kineticLaw>{mathml(law)}{values}</kineticLaw>" if law else "") + "</reaction>"


DECAY = (compartment("cell", 2), species("A", 3), parameter("k", 0.5), reaction("J", {"A": 1}, {}, "cell*k*A"))
