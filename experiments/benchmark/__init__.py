"""Times jaxoutage and its peers on the same inputs, and checks that they agree."""
