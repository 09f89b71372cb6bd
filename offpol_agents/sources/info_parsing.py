from offpol_agents.sources.info_fields import Info as Info
