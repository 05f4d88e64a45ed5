// Command ipfs is Kubo with the plugins that preload_list names.
package main

//go:generate go run herald/internal/cmd/genpreload ../../preload_list preload.go

import (
	"os"

	"github.com/ipfs/kubo/cmd/ipfs/kubo"
	"github.com/ipfs/kubo/plugin/loader"

	herald "herald/plugin"
)

func main() { os.Exit(kubo.Start(herald.WithConfigRescue(kubo.BuildEnv(preload)))) }

func preload(plugins *loader.PluginLoader) error {
	for _, p := range preloadedPlugins() {
		if err := plugins.Load(p); err != nil {
			return err
		}
	}
	return nil
}
