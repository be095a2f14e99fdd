"""Studies that use jaxoutage through its public interface alone."""
