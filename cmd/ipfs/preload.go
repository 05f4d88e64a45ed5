// Code generated from preload_list by genpreload. DO NOT EDIT.

package main

import (
	"github.com/ipfs/kubo/plugin"

	pluginherald "herald/plugin"
)

func preloadedPlugins() []plugin.Plugin {
	var plugins []plugin.Plugin
	plugins = append(plugins, pluginherald.Plugins...)
	return plugins
}
