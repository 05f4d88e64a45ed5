package configschema

// Type describes a router type: a value of Routing.Routers.NAME.Type.
type Type struct {
	Name string
	// OldNames are refused with a pointer to Name, and mended by a migration.
	OldNames []string
	Doc      string

	// Fields are the keys under Parameters. A Duration named "Timeout" is taken
	// to bound each call of the router, and so counts towards Use.Timeout.
	Fields []Field

	// Serves lists the methods that a router with these parameters can serve.
	// If nil, a router serves what any of its children serves, or, if the type
	// has no children, every method.
	Serves func(*Router) []Method

	// Check, if set, sees each router of the type, used or not. So that all
	// problems show at once it also runs when a value was refused. That value
	// then reads as unset, and a second problem at its path is dropped.
	Check func(*Router, *Checker)

	// CheckAll, if set, sees together those routers of the type that a method
	// reaches and whose values are valid, in the order of the file.
	CheckAll func([]*Router, *Checker)
}

// Kind is the shape of a Field's value.
type Kind int

// The kinds, each with the Params method that reads it.
const (
	String     Kind = iota // Params.String
	Bool                   // Params.Bool
	Int                    // Params.Int
	Duration               // Params.Duration; text such as "30s", never negative
	URL                    // Params.String; absolute, http or https
	RouterName             // Params.Router; the router named becomes a child
	Children               // Router.Children; a group's non-empty list of routers
	Object                 // Params.Object; its keys are Field.Fields
	List                   // Params.Strings or Params.Objects, as Field.Item says
	Map                    // Params.StringMap; free keys, values as Field.Item says
)

// Field describes one key. Letter case in its name does not matter. A value of
// null is unset, and so is "" for a String, URL, Duration or RouterName.
type Field struct {
	Name string
	// Aliases are accepted with a warning, and mended by a migration.
	Aliases []string
	Kind    Kind
	Doc     string

	// Required refuses an unset value, and an empty List or Map.
	Required bool
	// Default, Min and Max are written as in the config, without quotes: "20",
	// "30s", "true". Min and Max are inclusive and apply to Int and Duration.
	Default, Min, Max string
	// ZeroIsUnset reads 0 as unset. Kubo writes 0 for those of its own
	// parameters that the operator left out.
	ZeroIsUnset bool

	// Enum lists the values of a String. Any letter case reads as the one here.
	Enum []string
	// OldValues maps former values of an Enum to today's. They are refused with
	// a pointer, and mended by a migration.
	OldValues map[string]string
	// Validate, if set, checks a String or URL further.
	Validate func(value string) error

	// Fields are the keys of an Object.
	Fields []Field
	// Item describes the elements of a List (String, URL or Object) or the values
	// of a Map (String or URL). Nil means any String.
	Item *Field

	// Secret keeps the value, and all values below it, out of every message and
	// drawing. The text of an error from Validate is withheld too.
	// `ipfs config` prints its strings only when asked for one by its own key.
	Secret bool
	// Shareable lets `ipfs config` print a Secret: one that holds a secret only
	// by mistake.
	Shareable bool

	isStrategy bool
}
