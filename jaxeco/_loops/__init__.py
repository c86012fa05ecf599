"""Loop analysis. `jaxeco.loops` names what is public, together with the readers of web files."""
