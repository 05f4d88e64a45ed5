// Package version names this release.
package version

// Herald is the version of the plugin. Kubo has its own.
const Herald = "0.2.0"
