"""parpde schema."""

import json


def schema() -> None:
    """Print a JSON schema of the case file, for editors."""
    from parpde.models.json_schema import case_schema

    print(json.dumps(case_schema(), indent=2))


COMMANDS = (schema,)
