from fairlane.openflow.inventory.ids import Pool as Pool
