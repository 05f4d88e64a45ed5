// Package configschema turns the Routing section of a Kubo config into a
// validated Plan, or into every Problem with it. It does no I/O.
//
// It knows no router type of its own. Each is described by a Type, and that one
// description yields the checks, the defaults, the drawn tree and the JSON Schema.
package configschema
