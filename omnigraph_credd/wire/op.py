"""How a client names an operation, `connection.call(op.GitGet, …)`, and the types of its fields.

To mypy, `op.GitGet` is the class of that name in `messages`, so it checks the call's fields and
knows the type of its reply. At run time it is only the operation's name, `git_get`, and a type such
as `op.TargetFields` serves only in annotations. Loading the classes would take a quick command
longer than all its other work.
"""

TYPE_CHECKING = False
if TYPE_CHECKING:
    from omnigraph_credd.wire.messages import *  # noqa: F403
else:

    def __getattr__(class_name: str) -> str:
        if not class_name[0].isupper():
            raise AttributeError(class_name)
        name = globals()[class_name] = name_of(class_name)
        return name


def name_of(class_name: str) -> str:
    """The name on the wire of the operation whose request has this class."""
    words = "".join(f"_{letter}" if letter.isupper() else letter for letter in class_name)
    return words.lower().removeprefix("_")
