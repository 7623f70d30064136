from jaxsk.core.runtime import configure

configure()
