import pytest

from omnigraph_cred.omnigraph_api.schema import RowType, Schema

SOURCE = """
// node Commented { a: Date }
interface Named { name: String @key @description("edge: { x") }
node Person @description("node") implements Named, Other {
  days: [Date]?  mood: enum(node, edge)  edge: Vector(3) @embed("name", model="m")
  @range(age, 0..200)
}
edge Plain: Person -> Place @card(0..1)
edge Rich: Place -> Person { since: Date? }
node Place { x: I32  y: I32  @key(x, y) }
"""


def test_types_keys_and_ends_are_read():
    schema = Schema(SOURCE)
    person = {"name": "String", "days": "Date", "mood": "enum", "edge": "Vector"}
    assert schema.type_of("node", "Person") == RowType(person, ["name"])
    assert schema.type_of("node", "Place") == RowType({"x": "I32", "y": "I32"}, ["x", "y"])
    assert schema.type_of("edge", "Plain") == RowType(ends=["Person", "Place"])
    assert schema.type_of("edge", "Rich") == RowType({"since": "Date"}, ends=["Place", "Person"])
    assert schema.type_of("node", "Commented") == RowType()


@pytest.mark.parametrize("rest", ["node", "node B {", 'node B { a: "', "edge B: (", "/*"])
def test_what_is_not_understood_is_passed_over(rest):
    assert Schema(f"node A {{ a: Date }} {rest}").type_of("node", "A").properties == {"a": "Date"}
